"""Records random schedules of locking reads and unique-index writes from PostgreSQL.

    python3 record.py 'host=127.0.0.1 user=postgres' 400 > schedules.txt

It needs psycopg2, and a scratch database, in which it replaces the table `t`. `mod.rs` explains the
output. A schedule is dropped if two sessions wait at once, as their order is then up to chance.
"""

import random
import select
import sys

import psycopg2
from psycopg2.extensions import POLL_OK

LEVELS = {"read_committed": "READ COMMITTED", "snapshot": "REPEATABLE READ"}
ERRORS = {"23505": "duplicate", "40001": "conflict", "40P01": "deadlock"}


class Session:
    def __init__(self, address):
        self.connection = psycopg2.connect(address, async_=True)
        self.finish()
        self.cursor, self.step = self.connection.cursor(), None

    def finish(self):
        while self.connection.poll() != POLL_OK:
            select.select([self.connection], [], [], 0.001)

    def run(self, sql):
        self.cursor.execute(sql)
        self.finish()
        return self.cursor.fetchall() if self.cursor.description else None

    def settle(self, monitor):
        """The result of the statement in progress, or None once it waits for a lock."""
        pid = self.connection.get_backend_pid()
        try:
            while self.connection.poll() != POLL_OK:
                if monitor.run(f"SELECT pg_blocking_pids({pid})")[0][0]:
                    return None
        except psycopg2.Error as error:
            self.run("ROLLBACK TO statement" if error.pgcode == "23505" else "ROLLBACK")
            return ERRORS[error.pgcode]
        return shown(self.cursor.fetchall()) if self.cursor.description else "ok"


def shown(rows):
    return ",".join(f"{key}={value}" for key, value in rows) or "none"


def random_step(rng, new_key):
    key, value, kind = rng.randint(1, 4), rng.randint(1, 8), rng.randrange(10)
    if kind < 5:
        mode, skip = rng.choice(["update", "update", "share"]), rng.choice(["wait", "skip"])
        order, rows, limit = rng.choice(["asc", "desc"]), rng.choice(["all", "even"]), rng.choice([1, 1, 2, 9])
        sql = f"SELECT k, v FROM t {'WHERE v % 2 = 0' * (rows == 'even')} ORDER BY k {order} LIMIT {limit}"
        return f"{mode} {skip} {order} {rows} {limit}", f"{sql} FOR {mode} {'SKIP LOCKED' * (skip == 'skip')}"
    if kind < 7:
        return f"set {key} {value}", f"UPDATE t SET v = {value} WHERE k = {key} RETURNING k, v"
    if kind < 9:
        return f"insert {new_key} {value}", f"INSERT INTO t VALUES ({new_key}, {value})"
    return f"delete {key}", f"DELETE FROM t WHERE k = {key} RETURNING k, v"


def record(seed, monitor, sessions):
    rng, level, steps = random.Random(seed), list(LEVELS)[seed % 2], []
    monitor.run("DELETE FROM t; INSERT INTO t SELECT k, k FROM generate_series(1, 4) k")
    for session in sessions:
        session.run(f"BEGIN ISOLATION LEVEL {LEVELS[level]}; SELECT 1")
    left = {session: rng.randint(1, 3) for session in sessions}
    while left:
        session = rng.choice([it for it in left if it.step is None])
        end = rng.choice(["commit", "commit", "commit", "rollback"])
        name, sql = random_step(rng, 5 + len(steps)) if left[session] else (end, end)
        session.cursor.execute(f"SAVEPOINT statement; {sql}")
        session.step = [f"{sessions.index(session)} {name}"]
        steps.append(session.step)
        left[session] -= 1
        # A statement that ends in an error may release the one that waits, so look twice.
        for other in [session] + sessions + sessions:
            if other.step and (result := other.settle(monitor)):
                other.step[0] += f" -> {result} @{len(steps) - 1}"
                other.step = None
                if left[other] < 0 or result == "conflict":
                    del left[other]
        if sum(it.step is not None for it in sessions) > 1:
            return None
    return " | ".join([level] + [step[0] for step in steps] + [shown(monitor.run("TABLE t ORDER BY k"))])


def main(address, count):
    monitor, seed = Session(address), 0
    monitor.run("DROP TABLE IF EXISTS t; CREATE TABLE t (k int PRIMARY KEY, v int UNIQUE)")
    print(f"# Recorded by record.py from PostgreSQL {monitor.run('SHOW server_version')[0][0].split()[0]}.")
    while count:
        sessions = [Session(address) for _ in range(3)]
        if schedule := record(seed := seed + 1, monitor, sessions):
            print(schedule)
            count -= 1
        for session in sessions:
            monitor.run(f"SELECT pg_terminate_backend({session.connection.get_backend_pid()})")
            session.connection.close()


main(sys.argv[1], int(sys.argv[2]))
