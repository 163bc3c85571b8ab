//! The waiter, as a thread and as a task see it.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Wake, Waker};
use std::time::Instant;

use pentimento_base::wait::{Monitor, QueuedMutex, Waiter, WakeList};

struct OnWake<F>(F);

impl<F: Fn()> Wake for OnWake<F> {
    fn wake(self: Arc<Self>) {
        (self.0)();
    }
}

fn waker(on_wake: impl Fn() + Send + Sync + 'static) -> Waker {
    Arc::new(OnWake(on_wake)).into()
}

#[test]
fn an_early_wake_up_ends_exactly_one_wait() {
    let waiter = Waiter::default();
    waiter.wake();
    assert!(waiter.wait(None));
    assert!(!waiter.wait(Some(Instant::now())));
}

#[test]
fn a_task_is_woken_only_after_the_monitor_is_unlocked() {
    #[derive(Default)]
    struct State(WakeList);
    impl AsMut<WakeList> for State {
        fn as_mut(&mut self) -> &mut WakeList {
            &mut self.0
        }
    }
    static MONITOR: LazyLock<Monitor<State>> = LazyLock::new(Monitor::default);
    static WAKES: AtomicUsize = AtomicUsize::new(0);
    // This waker would deadlock if it ran under the monitor.
    let task = waker(|| _ = WAKES.fetch_add(1 + MONITOR.lock().0.len(), SeqCst));
    let (waiter, context) = (Arc::new(Waiter::default()), Context::from_waker(&task));
    assert!(waiter.poll(&context).is_pending());

    let mut state = MONITOR.lock();
    state.0.push(Arc::clone(&waiter));
    assert_eq!(WAKES.load(SeqCst), 0);
    drop(state);
    assert_eq!(WAKES.load(SeqCst), 1);
    assert!(waiter.poll(&context).is_ready());
    assert!(waiter.poll(&context).is_pending());
}

#[test]
fn a_waker_that_panics_does_not_unwind_into_whoever_wakes_it() {
    let (waiter, task) = (Waiter::default(), waker(|| panic!("in the waker")));
    assert!(waiter.poll(&Context::from_waker(&task)).is_pending());
    waiter.wake();
    assert!(waiter.poll(&Context::from_waker(&task)).is_ready());
}

#[test]
fn a_queued_mutex_gives_every_caller_its_turn() {
    let count = QueuedMutex::<u32>::default();
    std::thread::scope(|threads| {
        for _ in 0..4 {
            threads.spawn(|| (0..2000).for_each(|_| *count.lock().value += 1));
        }
    });
    assert_eq!(*count.lock().value, 8000);
}

#[test]
fn a_caller_that_gives_up_on_a_queued_mutex_is_not_given_a_turn() {
    let mutex = QueuedMutex::<()>::default();
    let held = mutex.lock();
    assert!(mutex.lock_until(Some(Instant::now())).is_none());
    drop(held);
    assert!(mutex.lock_until(Some(Instant::now())).is_some());
}
