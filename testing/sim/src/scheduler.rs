//! Virtual time, and threads that are coroutines: one runs at a time, and the seed says which.

use std::cell::RefCell;
use std::time::Duration;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use fastrand::Rng;

const STACK: usize = 1 << 20;
/// What each call into the simulator costs, so that no two events have the same time.
const TICK: Duration = Duration::from_nanos(100);
/// A run that makes this many calls is going in circles.
const MAX_CALLS: u64 = 20_000_000;

/// Threads that stop and die together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Process(usize);

/// The process of the simulator's own threads.
pub const WORLD: Process = Process(0);

/// A machine: a place in the network, with a clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Host {
    World,
    Etcd,
    Server(usize),
    Client(usize),
}

struct ProcessState {
    host: Host,
    stopped: bool,
}

struct Thread {
    id: usize,
    name: String,
    process: Process,
    state: State,
    /// Taken while it runs.
    coroutine: Option<Coroutine<(), (), ()>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Ready,
    Contending,
    Waiting { address: usize, until: Duration },
}

struct Scheduler {
    rng: Rng,
    now: Duration,
    processes: Vec<ProcessState>,
    threads: Vec<Thread>,
    /// Those of threads that have ended. Mapping a new one costs more than most threads do.
    spare_stacks: Vec<DefaultStack>,
    last_id: usize,
    /// The running thread, and how it gives way.
    running: (usize, Process),
    yielder: *const Yielder<(), ()>,
    calls: u64,
    /// One lock in this many is a switch of threads.
    switch_odds: u32,
    /// A hash of every switch.
    digest: u64,
}

thread_local! {
    static SCHEDULER: RefCell<Scheduler> = RefCell::new(Scheduler {
        rng: Rng::with_seed(0),
        now: Duration::ZERO,
        processes: vec![ProcessState { host: Host::World, stopped: false }],
        threads: Vec::new(),
        spare_stacks: Vec::new(),
        last_id: 0,
        running: (0, WORLD),
        yielder: std::ptr::null(),
        calls: 0,
        switch_odds: 1,
        digest: 0,
    });
}

fn with<T>(action: impl FnOnce(&mut Scheduler) -> T) -> T {
    SCHEDULER.with_borrow_mut(action)
}

/// Runs `main` and all that it starts, until `main` ends the process, or nothing can run.
pub fn run(seed: u64, main: impl FnOnce() + 'static) -> ! {
    with(|it| it.rng.seed(seed));
    let switch_odds = pick(&[2, 8, 64]);
    with(|it| it.switch_odds = switch_odds);
    spawn(WORLD, "main", main);
    loop {
        let Some((id, mut coroutine, calls)) = with(Scheduler::choose) else {
            crate::trial::fail(&format!("every thread waits for ever:\n{}", describe_threads()));
        };
        let outcome = coroutine.resume(());
        with(|it| {
            let at = it.threads.iter().position(|thread| thread.id == id).expect("it just ran");
            // A thread that only found its lock still taken has changed nothing.
            if it.calls > calls || it.threads[at].state != State::Contending {
                it.wake(|thread| thread.state == State::Contending && thread.id != id);
            }
            match outcome {
                CoroutineResult::Yield(()) => it.threads[at].coroutine = Some(coroutine),
                CoroutineResult::Return(()) => {
                    it.threads.remove(at);
                    it.spare_stacks.push(coroutine.into_stack());
                }
            }
        });
        if outcome == CoroutineResult::Return(()) {
            notify(id, true);
        }
    }
}

impl Scheduler {
    fn choose(&mut self) -> Option<(usize, Coroutine<(), (), ()>, u64)> {
        let due = |thread: &Thread| match thread.state {
            _ if self.processes[thread.process.0].stopped => Duration::MAX,
            State::Ready => Duration::ZERO,
            State::Contending => Duration::MAX,
            State::Waiting { until, .. } => until,
        };
        let next = self.threads.iter().map(due).min().filter(|&next| next < Duration::MAX)?;
        let now = self.now.max(next);
        let ready =
            Vec::from_iter((0..self.threads.len()).filter(|&i| due(&self.threads[i]) <= now));
        let thread = &mut self.threads[self.rng.choice(ready)?];
        thread.state = State::Ready;
        (self.now, self.running) = (now, (thread.id, thread.process));
        let step = self.digest ^ thread.id as u64 ^ (now.as_nanos() as u64) << 12;
        self.digest = step.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29);
        Some((thread.id, thread.coroutine.take()?, self.calls))
    }

    fn wake(&mut self, which: impl Fn(&Thread) -> bool) {
        self.threads.iter_mut().filter(|it| which(it)).for_each(|it| it.state = State::Ready);
    }
}

fn suspend(state: State) {
    let yielder = with(|it| {
        let thread = it.threads.iter_mut().find(|thread| thread.id == it.running.0);
        thread.expect("a thread is running").state = state;
        it.yielder
    });
    // SAFETY: each coroutine stores its own yielder whenever it starts to run, and that lives on
    // its stack until it returns.
    unsafe { &*yielder }.suspend(());
    with(|it| it.yielder = yielder);
}

/// Starts a thread, and names it for [`join`].
pub fn spawn(process: Process, name: &str, work: impl FnOnce() + 'static) -> usize {
    let stack = with(|it| it.spare_stacks.pop())
        .unwrap_or_else(|| DefaultStack::new(STACK).expect("there is memory for a stack"));
    let coroutine = Some(Coroutine::with_stack(stack, |yielder, ()| {
        with(|it| it.yielder = yielder);
        work();
    }));
    with(|it| {
        it.last_id += 1;
        let (id, name) = (it.last_id, name.to_owned());
        it.threads.push(Thread { id, name, process, state: State::Ready, coroutine });
        id
    })
}

/// Waits for a thread to end or to be killed.
pub fn join(id: usize) {
    while with(|it| it.running.0 != id && it.threads.iter().any(|thread| thread.id == id)) {
        wait(id, Duration::MAX);
    }
}

pub fn new_process(host: Host) -> Process {
    with(|it| {
        it.processes.push(ProcessState { host, stopped: false });
        Process(it.processes.len() - 1)
    })
}

impl Process {
    pub fn current() -> Self {
        with(|it| it.running.1)
    }

    pub fn host(self) -> Host {
        with(|it| it.processes[self.0].host)
    }

    /// `SIGSTOP` or `SIGCONT`.
    pub fn set_stopped(self, stopped: bool) {
        with(|it| it.processes[self.0].stopped = stopped);
    }

    /// Ends its threads where they stand. No destructor runs, so all that it had is leaked.
    pub fn kill(self) {
        let killed = with(|it| Vec::from_iter(it.threads.extract_if(.., |it| it.process == self)));
        killed.iter().for_each(|thread| notify(thread.id, true));
        std::mem::forget(killed);
    }
}

/// The true time, which no host's clock shows.
pub fn now() -> Duration {
    let (now, calls) = with(|it| {
        (it.now, it.calls) = (it.now + TICK, it.calls + 1);
        (it.now, it.calls)
    });
    if calls == MAX_CALLS {
        crate::trial::fail(&format!("{} never rests:\n{}", whereabouts(), describe_threads()));
    }
    now
}

/// May run other threads first; now and then for long enough that messages pass meanwhile.
pub fn preempt() {
    now();
    if one_in(with(|it| it.switch_odds)) {
        if one_in(40) { sleep(around(Duration::from_micros(300))) } else { suspend(State::Ready) }
    }
}

pub fn contend() {
    suspend(State::Contending);
}

/// Waits for a [`notify`] of `address`, or for `limit`.
pub fn wait(address: usize, limit: Duration) {
    suspend(State::Waiting { address, until: now().saturating_add(limit) });
}

pub fn sleep(time: Duration) {
    wait(0, time);
}

pub fn notify(address: usize, all: bool) {
    with(|it| {
        let waits = |thread: &Thread| matches!(thread.state, State::Waiting { address: on, .. } if on == address);
        let waiting = Vec::from_iter(it.threads.iter().filter(|it| waits(it)).map(|it| it.id));
        let one = if all { None } else { it.rng.choice(waiting) };
        it.wake(|thread| waits(thread) && (all || one == Some(thread.id)));
    });
}

pub fn random<T>(draw: impl FnOnce(&mut Rng) -> T) -> T {
    with(|it| draw(&mut it.rng))
}

pub fn below(bound: usize) -> usize {
    random(|rng| rng.usize(..bound))
}

pub fn one_in(odds: u32) -> bool {
    random(|rng| rng.u32(..odds) == 0)
}

pub fn pick<T: Copy>(choices: &[T]) -> T {
    choices[below(choices.len())]
}

/// Up to twice `mean`.
pub fn around(mean: Duration) -> Duration {
    Duration::from_nanos(random(|rng| rng.u64(..=2 * mean.as_nanos() as u64)))
}

pub fn digest() -> u64 {
    with(|it| it.digest)
}

/// The time and the running thread. Asking changes nothing.
pub fn whereabouts() -> String {
    with(|it| {
        let (id, process) = it.running;
        let name = it.threads.iter().find(|thread| thread.id == id).map_or("", |it| &it.name);
        format!("{:.7} {:?} {name}#{id}", it.now.as_secs_f64(), it.processes[process.0].host)
    })
}

pub fn describe_threads() -> String {
    with(|it| {
        let line = |Thread { id, name, process, state, .. }: &Thread| {
            let state = match state {
                State::Ready => "can run",
                State::Contending => "waits for a lock",
                State::Waiting { until: Duration::MAX, .. } => "waits",
                State::Waiting { .. } => "waits, with a time limit",
            };
            format!("  {:?} {name}#{id} {state}\n", it.processes[process.0].host)
        };
        it.threads.iter().filter(|thread| thread.process != WORLD).map(line).collect()
    })
}
