//! A child process that cannot outlive its test.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{LazyLock, mpsc};
use std::{io, thread};

use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use tempfile::TempDir;

use crate::wait_until;

/// A running process with its output captured. It is killed when dropped, or when the test dies.
#[derive(Debug)]
pub struct Process {
    child: Child,
    output: TempDir,
}

/// What a process left behind.
#[derive(Debug)]
pub struct Finished {
    /// How it ended.
    pub status: ExitStatus,
    /// Its standard output.
    pub stdout: Vec<u8>,
    /// Its standard error.
    pub stderr: String,
}

impl Finished {
    /// The standard output as text, of a process that must have succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        let stdout = String::from_utf8_lossy(&self.stdout).into_owned();
        assert!(self.status.success(), "{}\n{stdout}\n{}", self.status, self.stderr);
        stdout
    }

    /// The standard error of a process that must have exited with status 1.
    #[track_caller]
    pub fn failure(self) -> String {
        assert_eq!(self.status.code(), Some(1), "{}", self.stderr);
        self.stderr
    }
}

impl Process {
    /// Starts `command`.
    pub fn spawn(mut command: Command) -> Self {
        let output = TempDir::new().expect("a directory for the output");
        let capture = |name| File::create(output.path().join(name)).expect("a file for the output");
        command.stdin(Stdio::piped()).stdout(capture("stdout")).stderr(capture("stderr"));
        // SAFETY: the closure makes one system call, and neither locks nor allocates.
        unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
        let shown = format!("{command:?}");
        let child = spawn_from_lasting_thread(command)
            .unwrap_or_else(|error| panic!("cannot start {shown}: {error}"));
        Self { child, output }
    }

    /// Runs `command` to its end.
    pub fn run(command: Command) -> Finished {
        Self::spawn(command).finish()
    }

    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Its standard output so far.
    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&self.captured("stdout")).into_owned()
    }

    /// Its standard error so far.
    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&self.captured("stderr")).into_owned()
    }

    /// Sends a line to its standard input.
    pub fn say(&mut self, line: &str) {
        writeln!(self.child.stdin.as_ref().expect("an open input"), "{line}").expect("a reader");
    }

    /// Waits until it has printed `text`.
    #[track_caller]
    pub fn wait_for(&mut self, text: &str) {
        wait_until(&format!("the process prints {text:?}"), || {
            let ended = self.status();
            let printed = self.stdout().contains(text);
            assert!(printed || ended.is_none(), "{ended:?} before {text:?}: {}", self.stderr());
            printed
        });
    }

    /// How it ended, if it has.
    pub fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("the child's status")
    }

    /// Closes its input and waits for its end.
    pub fn finish(&mut self) -> Finished {
        self.child.stdin = None;
        wait_until("the process ends", || self.status().is_some());
        let status = self.child.wait().expect("the child's status");
        Finished { status, stdout: self.captured("stdout"), stderr: self.stderr() }
    }

    /// Sends SIGKILL and waits for its end.
    pub fn kill(&mut self) {
        // Both fail only if the process is gone already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Sends SIGTERM and waits for its end.
    pub fn terminate(&mut self) -> Finished {
        self.signal(Signal::TERM);
        self.finish()
    }

    /// Sends SIGSTOP and waits until every thread has stopped.
    pub fn stop(&self) {
        self.signal(Signal::STOP);
        wait_until("the process stops", || {
            let tasks = fs::read_dir(format!("/proc/{}/task", self.pid())).expect("its threads");
            let mut states =
                tasks.flatten().flat_map(|task| fs::read_to_string(task.path().join("status")));
            states.all(|state| state.contains("State:\tT"))
        });
    }

    /// Sends SIGHUP.
    pub fn hang_up(&self) {
        self.signal(Signal::HUP);
    }

    /// Sends SIGCONT.
    pub fn resume(&self) {
        self.signal(Signal::CONT);
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).expect("a process to signal");
    }

    fn captured(&self, name: &str) -> Vec<u8> {
        fs::read(self.output.path().join(name)).expect("the captured output")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if thread::panicking() {
            eprintln!("--- standard error of process {}\n{}", self.pid(), self.stderr());
        }
    }
}

/// The parent-death signal comes when the spawning *thread* ends, so one that never does spawns all.
fn spawn_from_lasting_thread(command: Command) -> io::Result<Child> {
    type Job = (Command, mpsc::SyncSender<io::Result<Child>>);
    static JOBS: LazyLock<mpsc::SyncSender<Job>> = LazyLock::new(|| {
        let (jobs, queue) = mpsc::sync_channel::<Job>(0);
        thread::spawn(move || {
            // A test's delayed writes must still be delayed when the program runs.
            dafs_os::thread::FORKS_ONLY_TO_EXEC.set(true);
            for (mut command, answer) in queue {
                answer.send(command.spawn()).expect("the caller waits");
            }
        });
        jobs
    });
    let (answer, child) = mpsc::sync_channel(0);
    JOBS.send((command, answer)).expect("the spawner lives");
    child.recv().expect("the spawner answers")
}
