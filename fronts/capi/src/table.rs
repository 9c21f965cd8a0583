//! Numbered values that threads look up without sharing a lock.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{AcqRel, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use dafs_client::{Error, Result};
use dafs_os::sync::RwLock;

const PAGE: usize = 512;
/// Numbers in a table.
pub const CAPACITY: usize = PAGE * 512;

/// Gives out the lowest free number, as the kernel does for descriptors.
pub struct Table<T>(Box<[OnceLock<Page<T>>]>);

struct Page<T> {
    taken: [AtomicU64; PAGE / 64],
    slots: Box<[Slot<T>]>,
}

#[repr(align(64))]
struct Slot<T>(RwLock<Option<T>>);

/// A number that is taken and has no value yet. Dropping it frees the number.
pub struct Reserved<'a, T> {
    table: &'a Table<T>,
    number: usize,
}

impl<T> Table<T> {
    pub fn new() -> Self {
        Self((0..CAPACITY / PAGE).map(|_| OnceLock::new()).collect())
    }

    /// A table with no values, in which the numbers of this one are taken. It takes no lock.
    pub fn shadow(&self) -> Self {
        let shadow = Self::new();
        for (index, page) in self.pages() {
            for (from, to) in page.taken.iter().zip(&shadow.page(index).taken) {
                to.store(from.load(Relaxed), Relaxed);
            }
        }
        shadow
    }

    /// Takes the lowest free number from `least` on.
    #[inline]
    pub fn reserve(&self, least: usize) -> Result<Reserved<'_, T>> {
        let mut at = least;
        while at < CAPACITY {
            let (word, bit) = self.bit(at);
            let free = !word.load(Relaxed) & !(bit - 1);
            at = at / 64 * 64 + free.trailing_zeros() as usize;
            let lowest = free & free.wrapping_neg();
            if free != 0 && word.fetch_or(lowest, AcqRel) & lowest == 0 {
                return Ok(Reserved { table: self, number: at });
            }
        }
        Err(Error::new(libc::EMFILE, format!("all {CAPACITY} numbers are in use: close some")))
    }

    /// Runs `work` on a value. Its removal waits until that has returned.
    #[inline]
    pub fn with<R>(&self, number: usize, work: impl FnOnce(&T) -> R) -> Option<R> {
        self.slot(number)?.read().as_ref().map(work)
    }

    pub fn change<R>(&self, number: usize, work: impl FnOnce(&mut T) -> R) -> Option<R> {
        self.slot(number)?.write().as_mut().map(work)
    }

    /// Takes a value out if it is `wanted`, and frees its number.
    #[inline]
    pub fn remove_if(&self, number: usize, wanted: impl FnOnce(&T) -> bool) -> Option<T> {
        let value = self.slot(number)?.write().take_if(|value| wanted(value))?;
        self.free(number);
        Some(value)
    }

    /// Puts `value` at `number`, and gives what was there. It gives `value` back if the number is
    /// reserved, or out of range.
    pub fn replace(&self, number: usize, value: T) -> std::result::Result<Option<T>, T> {
        if number >= CAPACITY {
            return Err(value);
        }
        let (word, bit) = self.bit(number);
        let mut slot = self.page(number / PAGE).slots[number % PAGE].0.write();
        if slot.is_none() && word.fetch_or(bit, AcqRel) & bit != 0 {
            return Err(value);
        }
        Ok(slot.replace(value))
    }

    /// Takes out every value that is `wanted`.
    pub fn drain(&self, wanted: impl Fn(&T) -> bool + Copy) -> impl Iterator<Item = T> {
        let numbers = self.pages().flat_map(|(index, _)| index * PAGE..(index + 1) * PAGE);
        // Asked under the shared lock first, which does not wait for calls on the others.
        let numbers = numbers.filter(move |&number| self.with(number, wanted) == Some(true));
        numbers.filter_map(move |number| self.remove_if(number, wanted))
    }

    pub fn is_taken(&self, number: usize) -> bool {
        self.slot(number).is_some() && {
            let (word, bit) = self.bit(number);
            word.load(Relaxed) & bit != 0
        }
    }

    #[inline]
    fn free(&self, number: usize) {
        let (word, bit) = self.bit(number);
        word.fetch_and(!bit, Release);
    }

    #[inline]
    fn slot(&self, number: usize) -> Option<&RwLock<Option<T>>> {
        Some(&self.0.get(number / PAGE)?.get()?.slots[number % PAGE].0)
    }

    #[inline]
    fn bit(&self, number: usize) -> (&AtomicU64, u64) {
        (&self.page(number / PAGE).taken[number % PAGE / 64], 1 << (number % 64))
    }

    #[inline]
    fn page(&self, index: usize) -> &Page<T> {
        self.0[index].get_or_init(|| Page {
            taken: Default::default(),
            slots: (0..PAGE).map(|_| Slot(RwLock::new(None))).collect(),
        })
    }

    fn pages(&self) -> impl Iterator<Item = (usize, &Page<T>)> {
        self.0.iter().enumerate().filter_map(|(index, page)| Some((index, page.get()?)))
    }
}

impl<T> Reserved<'_, T> {
    #[inline]
    pub fn fill(self, value: T) -> usize {
        let Self { table, number } = *std::mem::ManuallyDrop::new(self);
        *table.page(number / PAGE).slots[number % PAGE].0.write() = Some(value);
        number
    }
}

impl<T> Drop for Reserved<'_, T> {
    fn drop(&mut self) {
        self.table.free(self.number);
    }
}

/// A table whose keys do not come back, so that a key that was given up names nothing.
pub struct Handles<T> {
    table: Table<(u32, T)>,
    what: &'static str,
}

/// One series for all tables, which a forked child continues: a key fits only its own table.
static SERIAL: AtomicU32 = AtomicU32::new(0);

impl<T> Handles<T> {
    pub fn new(what: &'static str) -> Self {
        Self { table: Table::new(), what }
    }

    /// The key is never 0.
    pub fn insert(&self, value: T) -> Result<usize> {
        let serial = SERIAL.fetch_add(1, Relaxed);
        Ok((serial as usize) << 32 | self.table.reserve(1)?.fill((serial, value)))
    }

    pub fn with<R>(&self, key: usize, work: impl FnOnce(&T) -> Result<R>) -> Result<R> {
        let (serial, number) = split(key);
        let done = self.table.with(number, |(own, value)| (*own == serial).then(|| work(value)));
        done.flatten().unwrap_or_else(|| Err(self.unknown()))
    }

    pub fn remove(&self, key: usize) -> Result<T> {
        let (serial, number) = split(key);
        let removed = self.table.remove_if(number, |(own, _)| *own == serial);
        removed.map(|(_, value)| value).ok_or_else(|| self.unknown())
    }

    fn unknown(&self) -> Error {
        let why = format!("there is no such {}: it was never made, or was given up", self.what);
        Error::new(libc::EINVAL, why)
    }
}

fn split(key: usize) -> (u32, usize) {
    ((key >> 32) as u32, key as u32 as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_free_number_is_given() {
        let table = Table::new();
        for number in 3..2000 {
            assert_eq!(table.reserve(3).unwrap().fill(number), number);
        }
        assert_eq!(table.remove_if(700, |_| true), Some(700));
        drop(table.reserve(3));
        assert_eq!(table.reserve(701).unwrap().fill(0), 2000);
        assert_eq!(table.reserve(3).unwrap().fill(0), 700);
        assert_eq!(table.reserve(CAPACITY - 1).unwrap().fill(0), CAPACITY - 1);
        assert_eq!(table.reserve(CAPACITY - 1).err().unwrap().errno(), libc::EMFILE);
    }

    #[test]
    fn no_two_threads_get_one_number() {
        let table = &Table::new();
        std::thread::scope(|scope| {
            for thread in 0..4 {
                scope.spawn(move || {
                    for _ in 0..20_000 {
                        let number = table.reserve(0).unwrap().fill(thread);
                        assert_eq!(table.remove_if(number, |_| true), Some(thread));
                    }
                });
            }
        });
    }

    #[test]
    fn a_key_that_was_given_up_does_not_name_its_successor() {
        let handles = Handles::new("view");
        let first = handles.insert('a').unwrap();
        handles.remove(first).unwrap();
        let second = handles.insert('b').unwrap();
        assert!(handles.remove(first).is_err() && handles.remove(0).is_err());
        assert_eq!(handles.remove(second), Ok('b'));
    }
}
