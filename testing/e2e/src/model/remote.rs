//! The model's calls, made through a client.

use std::io::{IoSlice, IoSliceMut, SeekFrom};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use dafs_client::{
    Advice, Attributes, Client, DirEntry, File, Follow, Lock, Metadata, OpenOptions, Result,
    Timestamp,
};

use super::call::{Call, Change, FileCall, Hold, PathCall, SLOTS, Span, Stat, Value};

/// In the order of the `POSIX_FADV_` numbers.
const ADVICE: [Advice; 6] = [
    Advice::Normal,
    Advice::Random,
    Advice::Sequential,
    Advice::WillNeed,
    Advice::DontNeed,
    Advice::NoReuse,
];

pub struct Remote {
    url: String,
    client: Client,
    files: [Option<Arc<File>>; SLOTS],
}

impl Remote {
    pub fn new(url: String) -> Self {
        Self { client: Client::connect(&url).expect("a client"), url, files: Default::default() }
    }

    pub fn disconnect(&self) {
        self.client.disconnect().expect("no lost write");
    }

    pub fn apply(&mut self, call: &Call) -> Result<Value> {
        match call {
            Call::Open { slot, path, flags, mode } => {
                let file = self.client.open_with(path, &OpenOptions::from_flags(*flags, *mode)?)?;
                self.files[*slot] = Some(Arc::new(file));
            }
            Call::Close { slot } => self.files[*slot].take().expect("an open file").check()?,
            Call::Dup { slot, to } => self.files[*to] = self.files[*slot].clone(),
            Call::OnFile(slot, call) => {
                return on_file(self.files[*slot].as_ref().expect("an open file"), call);
            }
            Call::OnPath(path, call) => return on_path(&self.client, path, call),
            Call::Usage => return Ok(Value::Number(self.client.usage("/")?.f_namemax)),
            Call::Reconnect => {
                self.client.disconnect()?;
                *self = Self::new(self.url.clone());
            }
        }
        Ok(Value::Done)
    }
}

fn on_path(client: &Client, path: &Path, call: &PathCall) -> Result<Value> {
    let follow = Follow::Yes;
    match call {
        PathCall::Stat => return Ok(Value::Stat(stat(client.metadata(path)?))),
        PathCall::Lstat => return Ok(Value::Stat(stat(client.symlink_metadata(path)?))),
        PathCall::Access(mode) => client.access(path, *mode)?,
        PathCall::Truncate(len) => {
            client.set_attributes(path, follow, &Attributes::new().len(*len))?
        }
        PathCall::Change(change) => client.set_attributes(path, follow, &attributes(*change))?,
        PathCall::Mkdir(mode) => client.create_dir(path, *mode)?,
        PathCall::Mknod(mode) => client.mknod(path, *mode, 0)?,
        PathCall::Rmdir => client.remove_dir(path)?,
        PathCall::Unlink => client.remove_file(path)?,
        PathCall::Rename { to, flags } => client.rename_with(path, to, *flags)?,
        PathCall::Link { to } => client.hard_link(path, to)?,
        PathCall::Symlink { target } => client.symlink(target, path)?,
        PathCall::ReadLink => {
            return Ok(Value::bytes(client.read_link(path)?.into_os_string().into_vec()));
        }
        PathCall::List => {
            let entry = |entry: DirEntry| Ok((entry.name().to_owned(), stat(entry.metadata()?)));
            let entries = client.read_dir(path)?.map(|found| entry(found?));
            return entries.collect::<Result<_>>().map(Value::listing);
        }
        PathCall::GetXattr(name) => return client.xattr(path, follow, name).map(Value::bytes),
        PathCall::SetXattr { name, value, flags } => {
            client.set_xattr(path, follow, name, &value.0, *flags)?;
        }
        PathCall::RemoveXattr(name) => client.remove_xattr(path, follow, name)?,
        PathCall::ListXattrs => {
            let names = client.xattr_names(path, follow)?;
            return Ok(Value::names(names.into_iter().map(OsStringExt::into_vec).collect()));
        }
    }
    Ok(Value::Done)
}

fn on_file(file: &File, call: &FileCall) -> Result<Value> {
    match call {
        FileCall::Read { len } => {
            let mut buffer = vec![0xee; *len];
            let len = file.read_next(&mut buffer)?;
            return Ok(Value::bytes(&buffer[..len]));
        }
        FileCall::Write(data) => return file.write_next(&data.0).map(Value::count),
        FileCall::ReadAt { offset, lens } => {
            let mut buffers: Vec<_> = lens.iter().map(|&len| vec![0xee; len]).collect();
            let mut slices: Vec<_> = buffers.iter_mut().map(|b| IoSliceMut::new(b)).collect();
            let len = file.read_vectored_at(&mut slices, *offset)?;
            return Ok(Value::bytes(&buffers.concat()[..len]));
        }
        FileCall::WriteAt { offset, pieces } => {
            let slices: Vec<_> = pieces.iter().map(|piece| IoSlice::new(&piece.0)).collect();
            return file.write_vectored_at(&slices, *offset).map(Value::count);
        }
        FileCall::View { offset, len } => return viewed(file, *offset, *len).map(Value::bytes),
        FileCall::Seek { offset, whence } => {
            let to = match *whence {
                libc::SEEK_SET => SeekFrom::Start(offset.cast_unsigned()),
                libc::SEEK_CUR => SeekFrom::Current(*offset),
                _ => SeekFrom::End(*offset),
            };
            return file.seek_to(to).map(Value::Number);
        }
        FileCall::Truncate(len) => file.set_len(*len)?,
        FileCall::Allocate { mode, offset, len } => file.allocate(*mode, *offset, *len)?,
        FileCall::Sync => file.sync_all()?,
        FileCall::SyncData => file.sync_data()?,
        FileCall::Advise { offset, len, advice } => {
            file.advise(*offset, *len, ADVICE[*advice as usize])?;
        }
        FileCall::Stat => return Ok(Value::Stat(stat(file.metadata()?))),
        FileCall::Change(change) => file.set_attributes(&attributes(*change))?,
        FileCall::Lock(span, hold) => set_lock(file, range(*span), *hold)?,
        FileCall::TestLock(span, hold) => {
            return Ok(Value::Number(file.test_lock(&held(range(*span), *hold))?.is_some().into()));
        }
        FileCall::LockWhole(hold) => set_lock(file, Lock::whole_file(), *hold)?,
    }
    Ok(Value::Done)
}

fn viewed(file: &File, offset: u64, len: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    while bytes.len() < len {
        match &*file.view(offset + bytes.len() as u64)? {
            [] => break,
            view => bytes.extend_from_slice(view),
        }
    }
    bytes.truncate(len);
    Ok(bytes)
}

fn set_lock(file: &File, lock: Lock, hold: Option<Hold>) -> Result<()> {
    hold.map_or_else(|| file.unlock(&lock), |hold| file.try_lock(&held(lock, hold)))
}

fn range(Span { start, len }: Span) -> Lock {
    Lock::range(start, len)
}

fn held(lock: Lock, hold: Hold) -> Lock {
    match hold {
        Hold::Shared => lock.shared(),
        Hold::Exclusive => lock,
    }
}

fn attributes(change: Change) -> Attributes {
    match change {
        Change::Mode(mode) => Attributes::new().mode(mode),
        Change::Owner(uid, gid) => Attributes::new().owner(uid).group(gid),
        Change::Times(seconds) => {
            let time = Timestamp::At(UNIX_EPOCH + Duration::from_secs(seconds.cast_unsigned()));
            Attributes::new().accessed(time).modified(time)
        }
    }
}

fn stat(of: Metadata) -> Stat {
    Stat::new(of.mode(), of.links(), (of.uid(), of.gid()), of.len(), of.to_stat().st_mtime)
}
