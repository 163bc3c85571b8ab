//! Model checks of the lock word with its queue. A lost wake-up shows as a deadlock, and a lock
//! that lets two in, or orders nothing, shows as a race on the row's cell.

pentimento_base::require_loom!();

#[cfg(loom)]
mod models {
    use std::sync::Arc;

    use loom::cell::Cell;
    use loom::thread::{self, JoinHandle};
    use pentimento_base::sync::model;
    use pentimento_base::wait::Waiter;
    use pentimento_base::{Age, tx_id};
    use pentimento_isolation::LockMode::{self, Exclusive, Shared};
    use pentimento_isolation::locks::{
        Attempt, HeldLocks, LockManager, LockMark, LockWord, Refusal, Request, Row, TableLocks,
    };

    #[derive(Default)]
    struct Record {
        word: LockWord,
        value: Cell<u32>,
    }

    /// Loom's threads share one real thread, so nothing here needs to be `Send` but the row handle.
    #[derive(Clone, Copy)]
    struct Word(&'static LockWord);

    impl Row for Word {
        fn word(&self) -> &LockWord {
            self.0
        }

        fn key(&self) -> &[u8] {
            b"key"
        }

        fn is_present(&self) -> bool {
            true
        }
    }

    struct Rig {
        manager: LockManager<Word>,
        table: Arc<TableLocks>,
        rows: [Record; 2],
    }

    struct Tx {
        rig: &'static Rig,
        held: HeldLocks<Word>,
        age: Age,
    }

    impl Rig {
        fn new() -> &'static Self {
            let table = Arc::new(TableLocks::new("table"));
            Box::leak(Box::new(Self {
                manager: LockManager::default(),
                table,
                rows: Default::default(),
            }))
        }

        fn begin(&'static self, number: u64) -> Tx {
            let held = self.manager.add_locker();
            held.locker().assign(Some(tx_id(number)));
            Tx { rig: self, held, age: Age(tx_id(number)) }
        }
    }

    impl Tx {
        fn lock(&mut self, row: usize, mode: LockMode) -> Result<&'static Cell<u32>, Refusal> {
            let Rig { manager, table, rows } = self.rig;
            let word = Word(&rows[row].word);
            if manager.try_lock(&mut self.held, table, word, mode) == Attempt::Blocked {
                let request = Request { age: self.age, ..Request::new(mode) };
                assert!(manager.wait_for(&mut self.held, table, word, request, |wait| wait())?);
            }
            Ok(&rows[row].value)
        }

        fn increment(&mut self, row: usize) -> Result<(), Refusal> {
            self.lock(row, Exclusive).map(|value| value.set(value.get() + 1))
        }

        /// Runs `body` on a thread, and then releases everything.
        fn run<T: 'static>(mut self, body: impl FnOnce(&mut Self) -> T + 'static) -> JoinHandle<T> {
            thread::spawn(move || {
                let result = body(&mut self);
                self.rig.manager.release_to(&mut self.held, LockMark::default());
                result
            })
        }
    }

    fn assert_settled(rig: &Rig, values: [u32; 2]) {
        assert!(rig.manager.waiting().is_empty());
        for (row, value) in rig.rows.iter().zip(values) {
            assert!(row.word.try_latch(), "a word was left held or contended");
            assert_eq!(row.value.get(), value);
        }
    }

    /// How a task that has queued comes back to its request.
    #[derive(Clone, Copy, PartialEq)]
    enum Return {
        WhenWoken,
        WhenOverdue,
        ToCancel,
    }

    /// Queues as a task, and returns what then adds one to the row, if it gets the lock.
    fn queue_as_task(mut tx: Tx, comes: Return) -> impl FnOnce() -> JoinHandle<bool> {
        let (Rig { manager, table, rows }, waiter) = (tx.rig, Arc::<Waiter>::default());
        let request = Request { task: Some(Arc::clone(&waiter)), ..Request::new(Exclusive) };
        let queued = manager.wait_for(&mut tx.held, table, Word(&rows[0].word), request, |_| ());
        assert!(matches!(queued, Err(Refusal::Queued)));
        move || {
            tx.run(move |tx| {
                let answer = match comes {
                    Return::WhenWoken => {
                        waiter.wait(None);
                        Some(manager.take_answer(&mut tx.held, false).expect("it was woken"))
                    }
                    Return::WhenOverdue => Some(manager.take_answer(&mut tx.held, true).unwrap()),
                    Return::ToCancel => None,
                };
                let is_granted = answer.is_some_and(|answer| answer.is_ok());
                if is_granted {
                    tx.held.rerun();
                    tx.increment(0).unwrap();
                }
                manager.end_interruption(&mut tx.held);
                is_granted
            })
        }
    }

    #[test]
    fn a_grant_races_with_a_cancellation_and_a_time_out() {
        use Return::*;
        for queue in [[ToCancel, WhenOverdue, WhenWoken], [WhenOverdue, ToCancel, WhenWoken]] {
            model(2, move || {
                let rig = Rig::new();
                let mut holder = rig.begin(1);
                holder.increment(0).unwrap();
                let mut numbers = 2..;
                let tasks =
                    queue.map(|comes| queue_as_task(rig.begin(numbers.next().unwrap()), comes));
                let tasks = tasks.map(|start| start());
                rig.manager.release_to(&mut holder.held, LockMark::default());
                let granted = tasks.map(|task| task.join().unwrap());
                assert!(granted[2], "the last in the queue was passed over");
                assert_settled(rig, [1 + granted.map(u32::from).iter().sum::<u32>(), 0]);
            });
        }
    }

    #[test]
    fn two_writers_and_a_reader_take_turns() {
        model(2, || {
            let rig = Rig::new();
            let [first, second, reader] = [1, 2, 3].map(|number| rig.begin(number));
            let writers = [first, second].map(|tx| tx.run(|tx| tx.increment(0).unwrap()));
            let seen = reader.run(|tx| tx.lock(0, Shared).unwrap().get());
            assert!(seen.join().unwrap() <= 2);
            writers.into_iter().for_each(|writer| writer.join().unwrap());
            assert_settled(rig, [2, 0]);
        });
    }

    #[test]
    fn of_two_upgrading_sharers_the_younger_fails() {
        model(4, || {
            let rig = Rig::new();
            let mut sharers = [1, 2].map(|number| rig.begin(number));
            sharers.iter_mut().for_each(|tx| assert_eq!(tx.lock(0, Shared).unwrap().get(), 0));
            let [older, younger] = sharers.map(|tx| tx.run(|tx| tx.increment(0)));
            older.join().unwrap().unwrap();
            assert!(matches!(younger.join().unwrap(), Err(Refusal::Deadlock { .. })));
            assert_settled(rig, [1, 0]);
        });
    }

    #[test]
    fn opposite_orders_fail_at_most_the_younger() {
        model(3, || {
            let rig = Rig::new();
            let [older, younger] = [(rig.begin(1), 0), (rig.begin(2), 1)].map(|(tx, first)| {
                tx.run(move |tx| tx.lock(first, Shared).and_then(|_| tx.increment(1 - first)))
            });
            older.join().unwrap().unwrap();
            let younger_wrote = younger.join().unwrap().is_ok();
            assert_settled(rig, [u32::from(younger_wrote), 1]);
        });
    }

    #[test]
    fn a_wake_up_left_over_from_one_wait_does_not_end_the_next() {
        model(3, || {
            let rig = Rig::new();
            let mut holder = rig.begin(1);
            holder.increment(1).unwrap();
            let holding_second_row = holder.held.mark();
            holder.increment(0).unwrap();
            let waiter = rig.begin(2).run(|tx| tx.increment(0).and_then(|()| tx.increment(1)));
            rig.manager.release_to(&mut holder.held, holding_second_row);
            holder.increment(1).unwrap();
            rig.manager.release_to(&mut holder.held, LockMark::default());
            waiter.join().unwrap().unwrap();
            assert_settled(rig, [2, 3]);
        });
    }

    #[test]
    fn closing_wakes_or_refuses_a_waiter() {
        model(4, || {
            let rig = Rig::new();
            let mut holder = rig.begin(1);
            holder.increment(0).unwrap();
            let waiter = rig.begin(2).run(|tx| tx.increment(0));
            rig.manager.close();
            assert!(matches!(waiter.join().unwrap(), Err(Refusal::Closed)));
            holder.run(|_| ()).join().unwrap();
            assert_settled(rig, [1, 0]);
        });
    }
}
