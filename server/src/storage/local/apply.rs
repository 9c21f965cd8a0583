//! The system call for each change.

use std::io::IoSlice;

use dafs_proto::{NewNode, NewTime};
use rustix::fs::{
    self, AtFlags, FallocateFlags, FileType, Gid, Mode, OFlags, RenameFlags, Timespec, Timestamps,
    Uid, XattrFlags,
};
use rustix::io::{Errno, Result, pwritev};
use smallvec::SmallVec;

use super::{Local, Opened, fd, open_in, path_of};
use crate::storage::{Applied, Change, File};

pub(super) fn apply(local: &Local, change: Change<'_>) -> Result<Applied> {
    let mut applied = Applied::default();
    match change {
        Change::CreateFile { dir, name, mode } => {
            let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL;
            applied.created = Some(open_in(dir, name, flags, mode)?);
        }
        Change::CreateUnnamed { dir, mode } => {
            applied.created = Some(open_in(dir, b".", OFlags::RDWR | OFlags::TMPFILE, mode)?);
        }
        Change::CreateNode { dir, name, mode, what } => {
            let (format, mode) = (FileType::from_raw_mode(mode), Mode::from_raw_mode(mode));
            match *what {
                NewNode::Directory => fs::mkdirat(fd(dir), name, mode)?,
                NewNode::Symlink(ref target) => fs::symlinkat(target.as_slice(), fd(dir), name)?,
                NewNode::Special(device) => fs::mknodat(fd(dir), name, format, mode, device)?,
            }
        }
        Change::Link { file, dir, name } => {
            let (from, number) = local.link_to(file);
            fs::linkat(from, number.as_c_str(), fd(dir), name, AtFlags::SYMLINK_FOLLOW)?;
        }
        Change::Remove { dir, name, directory } => {
            let flags = if directory { AtFlags::REMOVEDIR } else { AtFlags::empty() };
            fs::unlinkat(fd(dir), name, flags)?;
        }
        Change::Rename { from, to, flags } => {
            let flags = RenameFlags::from_bits_retain(flags);
            fs::renameat_with(fd(from.0), from.1, fd(to.0), to.1, flags)?;
        }
        Change::Write { file, offset, data } => {
            applied.stopped_by = write_all(file, offset, data, &mut applied.count).err();
        }
        Change::Copy { from: (from, mut at), to: (to, mut to_at), len } => {
            applied.count =
                fs::copy_file_range(fd(from), Some(&mut at), fd(to), Some(&mut to_at), len)?;
        }
        Change::Allocate { file, mode, offset, len } => {
            let flags = FallocateFlags::from_bits_retain(mode);
            applied.stopped_by = fs::fallocate(fd(file), flags, offset, len).err();
        }
        Change::SetSize { file, size } => fs::ftruncate(fd(file), size)?,
        Change::SetOwner { file, uid, gid } => {
            let (uid, gid) = (uid.map(Uid::from_raw), gid.map(Gid::from_raw));
            fs::chownat(fd(file), c"", uid, gid, AtFlags::EMPTY_PATH)?;
        }
        Change::SetMode { file, mode } => {
            let (dir, name) = local.link_to(file);
            fs::chmodat(dir, name.as_c_str(), Mode::from_raw_mode(mode), AtFlags::empty())?;
        }
        Change::SetTimes { file, atime, mtime } => {
            let times =
                Timestamps { last_access: timespec(atime), last_modification: timespec(mtime) };
            if file.inner::<Opened>().has_access {
                fs::futimens(fd(file), &times)?;
            } else {
                let (dir, name) = local.link_to(file);
                fs::utimensat(dir, name.as_c_str(), &times, AtFlags::empty())?;
            }
        }
        Change::SetXattr { file, name, value: Some(value), flags } => {
            fs::setxattr(path_of(file), name, value, XattrFlags::from_bits_retain(flags))?;
        }
        Change::SetXattr { file, name, value: None, .. } => fs::removexattr(path_of(file), name)?,
    }
    Ok(applied)
}

/// Adds the bytes that it writes to `count`, also if it then fails.
fn write_all(file: &File, offset: u64, data: &[IoSlice<'_>], count: &mut usize) -> Result<()> {
    let mut data = SmallVec::<[_; 8]>::from_slice(data);
    let mut left = &mut data[..];
    IoSlice::advance_slices(&mut left, 0);
    while !left.is_empty() {
        let written = pwritev(fd(file), left, offset + *count as u64)?;
        if written == 0 {
            return Err(Errno::IO);
        }
        *count += written;
        IoSlice::advance_slices(&mut left, written);
    }
    Ok(())
}

fn timespec(time: Option<NewTime>) -> Timespec {
    match time {
        None => Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
        Some(NewTime::Now) => Timespec { tv_sec: 0, tv_nsec: fs::UTIME_NOW },
        Some(NewTime::At(time)) => Timespec { tv_sec: time.seconds, tv_nsec: time.nanos.into() },
    }
}
