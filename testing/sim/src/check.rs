//! Holds a history against the promises. It knows nothing of delegations, leases or messages.
//!
//! A write *binds* a later read, which must then see it or something newer, if
//! - it succeeded, and its client has had no trouble since;
//! - or its client has synced since, with no error in between;
//! - or another client has read it, and the server's host has not rebooted since it was made or,
//!   if that is later, since the reader can have cached it.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::cells::{CELLS, File, Value};
use crate::history::{Action, Call, History, Span, overlap};
use crate::ledger;
use crate::trial::LEASE;

/// A call that changes a file, and when it became safe.
struct Change<'a> {
    call: &'a Call,
    /// A call that failed may still take effect at any time.
    done: Duration,
    synced: Duration,
}

struct Checker<'a> {
    history: &'a History,
    changes: BTreeMap<File, Vec<Change<'a>>>,
    /// When another process than the writer first read a value in a cell, since the last reboot.
    shown: BTreeMap<(Value, usize), Span>,
}

/// The first broken promise.
pub fn check(history: &History) -> Result<(), String> {
    let mut checker = Checker { history, changes: BTreeMap::new(), shown: BTreeMap::new() };
    for call in &history.calls {
        if let (Some(file), true) = (call.file, is_change(call)) {
            let done = if call.succeeded() { call.span.end } else { Duration::MAX };
            let change = Change { call, done, synced: synced(history, call) };
            checker.changes.entry(file).or_default().push(change);
        }
    }
    for call in &history.calls {
        checker
            .error(call)
            .and_then(|()| checker.outcome(call))
            .map_err(|it| format!("{it}\n  {call}"))?;
        if let Action::Read(cells) = &call.action {
            for (cell, &value) in cells.clone().zip(&call.seen).filter(|(_, value)| **value > 0) {
                // A value is its call's place in the history, from 1.
                if history.calls[value as usize - 1].process != call.process {
                    let shown = checker.shown.entry((value, cell)).or_insert(call.span.clone());
                    if has_rebooted(history, shown.start.saturating_sub(LEASE)..call.span.start) {
                        *shown = call.span.clone();
                    }
                }
            }
        }
    }
    ledger::check(&history.lock_periods)
}

/// With no faults, no call has a reason to wait for a lease or a time limit.
pub fn check_pace(history: &History, limit: Duration) -> Result<(), String> {
    let mut calls = history.calls.iter().filter(|call| call.action != Action::Lock);
    let slow = calls.find(|call| call.span.end - call.span.start > limit);
    slow.map_or(Ok(()), |call| Err(format!("a delay with no cause\n  {call}")))
}

fn has_rebooted(history: &History, within: Span) -> bool {
    history.reboots.iter().any(|time| within.contains(time))
}

fn is_change(call: &Call) -> bool {
    use Action::{Append, Publish, Truncate, Write};
    match call.action {
        Truncate(_) => !call.found_disk_full(),
        _ => matches!(call.action, Write(..) | Append(..) | Publish(_)),
    }
}

/// When the change was promised to be on stable storage.
fn synced(history: &History, change: &Call) -> Duration {
    let related = |call: &&Call| {
        call.process == change.process && (call.file.is_none() || call.file == change.file)
    };
    let is_sync = |call: &&Call| call.action == Action::Sync && call.span.start > change.span.end;
    let sync = match change.action {
        Action::Publish(_) => {
            return if change.succeeded() { change.span.end } else { Duration::MAX };
        }
        _ => history.calls.iter().filter(related).filter(is_sync).map(|it| it.span.end).min(),
    };
    let span = change.span.start..sync.unwrap_or(Duration::MAX);
    // A read that fails does not tell the application that a write was lost.
    let may_tell =
        |call: &&Call| is_change(call) || matches!(call.action, Action::Sync | Action::Close);
    let mut told = history.calls.iter().filter(related).filter(may_tell);
    if told.any(|call| !call.succeeded() && overlap(&call.span, &span)) {
        Duration::MAX
    } else {
        span.end
    }
}

/// What the change leaves in a cell, if it touches that.
fn value_in(change: &Change<'_>, cell: usize) -> Option<Value> {
    match change.call.action {
        Action::Write(ref cells, value) => cells.contains(&cell).then_some(value),
        Action::Truncate(len) => (cell >= len).then_some(0),
        Action::Append(len, value) => {
            let first = change.call.seen.first().map(|&first| first as usize);
            first.is_none_or(|first| (first..first + len).contains(&cell)).then_some(value)
        }
        Action::Publish(value) => Some(value),
        _ => None,
    }
}

impl Checker<'_> {
    fn had_trouble(&self, call: &Call, span: &Span) -> bool {
        let mut troubles = self.history.troubles.iter();
        troubles.any(|(host, when)| host.is_none_or(|it| it == call.host) && overlap(when, span))
    }

    /// If the change binds the read, the name of the promise that missing it would break.
    fn binds(&self, change: &Change<'_>, read: &Call, cell: usize) -> Option<&'static str> {
        let since = change.call.span.start..read.span.end;
        let is_shown = || {
            let shown = value_in(change, cell).and_then(|value| self.shown.get(&(value, cell)));
            shown.is_some_and(|shown| {
                let fetched = shown.start.saturating_sub(LEASE).max(since.start);
                shown.end < read.span.start && !has_rebooted(self.history, fetched..since.end)
            })
        };
        if change.done < read.span.start && !self.had_trouble(change.call, &since) || is_shown() {
            Some("a stale read")
        } else {
            (change.synced < read.span.start).then_some("a synced write is missing")
        }
    }

    /// An error needs a cause, and must not be the sign of a request that ran twice.
    fn error(&self, call: &Call) -> Result<(), String> {
        let Some(error) = &call.error else { return Ok(()) };
        let mut own = self.history.calls.iter().filter(|it| it.process == call.process);
        let born = own.next().map_or(Duration::ZERO, |first| first.span.start);
        use Action::{Append, Connect, MakeAndRemove, MakeUnnamed, Publish, Remove};
        let is_unrepeatable = matches!(
            call.action,
            Append(..) | Publish(_) | MakeAndRemove | MakeUnnamed | Remove | Connect
        );
        let is_copy = |&index: &usize| std::ptr::eq(&self.history.calls[index], call);
        // A file that is open outlives a crash, with or without a name.
        let may_be_hidden = error.errno() != libc::ESTALE
            && (is_unrepeatable || self.history.copies.iter().any(is_copy));
        let is_removed = || {
            let removes = |it: &Call| it.action == Remove && !std::ptr::eq(it, call);
            call.file == Some(File::DOOMED)
                && matches!(call.action, Action::Open | Remove)
                && self.history.calls.iter().any(|it| removes(it) && it.span.start < call.span.end)
        };
        let during = |spans: &[Span]| spans.iter().any(|it| overlap(it, &call.span));
        // A removed file ends, with its delayed writes, at a restart that follows a failed sync.
        let may_have_ended = || self.history.calls.iter().any(|it| it.action == Remove);
        let has_cause = self.had_trouble(call, &(born..call.span.end))
            || may_be_hidden && during(&self.history.crashes)
            || (error.errno() == libc::ETIMEDOUT || call.action == Action::Connect)
                && during(&self.history.disk_stalls)
            || (call.action != Action::CountLosses
                || may_have_ended() && self.history.has_failed_sync)
                && self.history.disk_errors.iter().any(|it| overlap(it, &(born..call.span.end)));
        match error.errno() {
            libc::ENOENT if is_removed() => Ok(()),
            libc::EEXIST | libc::ENOENT => Err("a name is not as it was left".into()),
            // A rollback that could not be stored leaves its lock broken, and nobody here repairs it.
            libc::ENOTRECOVERABLE
                if self.history.disk_errors.iter().any(|it| it.start < call.span.end) =>
            {
                Ok(())
            }
            libc::ECONNRESET if call.action == Action::Connect => Ok(()),
            _ if has_cause => Ok(()),
            _ => Err("an error with no cause".into()),
        }
    }

    fn outcome(&self, read: &Call) -> Result<(), String> {
        let changes = read.file.and_then(|file| self.changes.get(&file)).map_or(&[][..], |it| it);
        let changes = &changes[..changes.partition_point(|it| it.call.span.start < read.span.end)];
        match &read.action {
            _ if !read.succeeded() => Ok(()),
            Action::Read(cells) => cells.clone().enumerate().try_for_each(|(i, cell)| {
                self.cell(changes, read, cell, read.seen.get(i).copied().unwrap_or(0))
            }),
            Action::Seek(first) => (*first..read.seen[0] as usize)
                .try_for_each(|cell| self.cell(changes, read, cell, 0)),
            Action::Size => self.size(changes, read, read.seen[0] as usize),
            Action::Append(..) if read.file != Some(File::Log) => {
                self.size(changes, read, read.seen[0] as usize)
            }
            Action::ReadLog => self.log(changes, read),
            _ => Ok(()),
        }
    }

    fn cell(
        &self,
        changes: &[Change<'_>],
        read: &Call,
        cell: usize,
        seen: Value,
    ) -> Result<(), String> {
        let sources =
            changes.iter().filter(|it| value_in(it, cell) == Some(seen)).map(|it| it.done);
        let Some(done) = sources.max().or((seen == 0).then_some(Duration::ZERO)) else {
            return Err(format!("cell {cell} shows {seen}, which was not written there yet"));
        };
        for newer in changes.iter().filter(|it| done < it.call.span.start) {
            if let Some(promise) = value_in(newer, cell).and_then(|_| self.binds(newer, read, cell))
            {
                return Err(format!("{promise}: cell {cell} shows {seen} after\n  {}", newer.call));
            }
        }
        Ok(())
    }

    fn size(&self, changes: &[Change<'_>], read: &Call, size: usize) -> Result<(), String> {
        (size..CELLS).try_for_each(|cell| self.cell(changes, read, cell, 0))?;
        let reaches = |change: &&Change<'_>| match &change.call.action {
            Action::Write(cells, _) => cells.end >= size,
            _ if std::ptr::eq(change.call, read) => false,
            Action::Append(len, _) => change.call.seen.iter().all(|&it| it as usize + len >= size),
            action => matches!(action, Action::Truncate(len) if *len >= size),
        };
        let grown = changes.iter().filter(reaches).map(|it| it.done).max();
        let grown = grown.or((size == 0).then_some(Duration::MAX)).ok_or("a size from nowhere")?;
        let cuts = |it: &&Change<'_>| matches!(it.call.action, Action::Truncate(_));
        for cut in changes.iter().filter(cuts).filter(|it| grown < it.call.span.start) {
            if let Some(promise) = self.binds(cut, read, CELLS) {
                return Err(format!("{promise}: the size is too large after\n  {}", cut.call));
            }
        }
        Ok(())
    }

    fn log(&self, changes: &[Change<'_>], read: &Call) -> Result<(), String> {
        let is_calm = self.history.troubles.iter().all(|(_, when)| when.start > read.span.end);
        if read.seen.contains(&0) && is_calm {
            return Err("the log has a hole".into());
        }
        for change in changes {
            let Action::Append(len, value) = change.call.action else { continue };
            let (first, last) = (
                read.seen.iter().position(|&it| it == value),
                read.seen.iter().rposition(|&it| it == value),
            );
            let count = read.seen.iter().filter(|&&it| it == value).count();
            if first.zip(last).is_some_and(|(first, last)| last - first >= len) {
                return Err(format!("an append ran twice, or was torn:\n  {}", change.call));
            } else if let Some(promise) = self.binds(change, read, 0).filter(|_| count < len) {
                return Err(format!("{promise}: the log lacks\n  {}", change.call));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scheduler::{Host, new_process};

    /// Calls of two clients, a second apart; those marked `false` fail.
    fn verdict(file: File, calls: &[(usize, Action, &[Value], bool)], trouble: bool) -> String {
        let processes = [0, 1].map(|number| new_process(Host::Client(number)));
        let call =
            |(second, (who, action, seen, ok)): (u64, &(usize, Action, &[Value], bool))| Call {
                process: processes[*who],
                host: Host::Client(*who),
                file: Some(file),
                action: action.clone(),
                span: Duration::from_secs(second)..Duration::from_millis(second * 1000 + 1),
                error: (!ok).then(|| dafs_client::Error::new(libc::EIO, "lost")),
                seen: seen.to_vec(),
            };
        let calls = (1..).zip(calls).map(call).collect();
        let troubles = Vec::from_iter(trouble.then_some((None, Duration::ZERO..Duration::MAX)));
        check(&History { calls, troubles, ..History::default() }).err().unwrap_or("fine".into())
    }

    #[test]
    fn a_write_may_be_lost_only_in_trouble_and_with_an_error() {
        let lose = |synced, trouble| {
            let write = (0, Action::Write(0..1, 1), &[][..], true);
            let calls = [write, (0, Action::Sync, &[], synced), (1, Action::Read(0..1), &[], true)];
            verdict(File::Data(0), &calls, trouble)
        };
        assert!(lose(true, false).starts_with("a stale read"));
        assert!(lose(true, true).starts_with("a synced write is missing"));
        assert!(lose(false, false).starts_with("an error with no cause"));
        assert_eq!(lose(false, true), "fine");
    }

    #[test]
    fn an_append_is_there_exactly_once() {
        let read = |seen| {
            let calls =
                [(0, Action::Append(2, 1), &[][..], true), (1, Action::ReadLog, seen, true)];
            verdict(File::Log, &calls, false)
        };
        assert_eq!(read(&[1, 1]), "fine");
        assert!(read(&[1]).contains("the log lacks"));
        assert!(read(&[1, 1, 1, 1]).contains("ran twice"));
    }
}
