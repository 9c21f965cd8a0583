//! What a volume keeps across a restart: its clients, its strong locks and their undo data.
//!
//! A change is on stable storage when its call returns, and a crash leaves it whole or not begun.

mod boot;
pub(crate) mod marks;
mod record;
mod root;
mod share;
mod undo;

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::ownership::OwnershipLease;
use crate::storage::{Area, Storage};
pub(crate) use root::Root;
pub(crate) use share::Share;

/// A server that was just killed holds its lock until the kernel has torn it down.
const LOCK_PATIENCE: Duration = Duration::from_secs(3);
const TRUSTED: &str = "client-";
const EXPIRED: &str = "expired-";

/// One volume's directory in the state directory.
pub(crate) struct Store {
    /// The storage of the export, which has the files that are rolled back.
    storage: Arc<dyn Storage>,
    path: PathBuf,
    dir: File,
    /// Nothing is written once it is over.
    pub ownership: Arc<OwnershipLease>,
}

/// What the last server of the volume left.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Earlier {
    /// The longest lease that one of the clients may have.
    pub lease: Duration,
    /// Each with whether it may reclaim what it held.
    pub clients: Vec<(u64, bool)>,
}

#[derive(BorshSerialize, BorshDeserialize)]
struct VolumeRecord {
    lease_millis: u64,
    /// For people who wonder whose directory this is.
    export: Vec<u8>,
}

impl Store {
    /// Opens or makes the state of the volume at `export`. Without a cluster's `ownership`, no other
    /// server can open it meanwhile.
    pub fn open(
        storage: Arc<dyn Storage>,
        state_dir: &Path,
        export: &Path,
        lease: Duration,
        ownership: Option<Arc<OwnershipLease>>,
    ) -> io::Result<(Self, Earlier)> {
        let export = export.canonicalize()?;
        let mut store = Self::at(storage, state_dir.join(directory_name(&export)))?;
        match ownership {
            Some(ownership) => store.ownership = ownership,
            None => store.lock(&export, File::try_lock)?,
        }
        let stored = store.read::<VolumeRecord>("volume")?;
        let mut clients = Vec::new();
        for (prefix, trusted) in [(TRUSTED, true), (EXPIRED, false)] {
            clients.extend(store.numbered(prefix)?.into_iter().map(|id| (id, trusted)));
        }
        let before = stored.as_ref().map_or(lease, |it| Duration::from_millis(it.lease_millis));
        // Another crash during the grace period must still wait out the old lease.
        let longest = if clients.is_empty() { lease } else { lease.max(before) };
        if stored.is_none() || longest != before {
            let export = export.as_os_str().as_bytes().to_vec();
            store.write(
                "volume",
                &VolumeRecord { lease_millis: longest.as_millis() as u64, export },
            )?;
        }
        Ok((store, Earlier { lease: before, clients }))
    }

    fn at(storage: Arc<dyn Storage>, path: PathBuf) -> io::Result<Self> {
        let dir = create_directory(&path).map_err(|error| {
            let reason = format!("cannot keep state in {path:?}: {error}; pass --state-dir");
            io::Error::new(error.kind(), reason)
        })?;
        Ok(Self { storage, path, dir, ownership: Arc::new(OwnershipLease::endless()) })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Notes a client that the next server must wait for, and whether that may let it reclaim. It
    /// takes [`sync_clients`](Self::sync_clients) to make this durable.
    pub fn set_client(&self, client: u64, trusted: bool) -> io::Result<()> {
        let (old, new) = if trusted { (EXPIRED, TRUSTED) } else { (TRUSTED, EXPIRED) };
        let (old, new) = (numbered(old, client), numbered(new, client));
        let result = match self.rename(&old, &new) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => self.create(&new).map(drop),
            renamed => renamed,
        };
        result.map_err(|error| self.error("write", &new, error))
    }

    pub fn remove_client(&self, client: u64) -> io::Result<()> {
        self.remove(&numbered(TRUSTED, client))?;
        self.remove(&numbered(EXPIRED, client))
    }

    pub fn sync_clients(&self) -> io::Result<()> {
        self.dir.sync_all().map_err(|error| self.error("write", "", error))
    }

    pub fn read<T: BorshDeserialize>(&self, name: &str) -> io::Result<Option<T>> {
        match fs::read(self.path.join(name)).and_then(|bytes| record::decode(&bytes)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            result => result.map(Some).map_err(|error| self.error("read", name, error)),
        }
    }

    /// Replaces a file. Two calls with one name must not overlap.
    pub fn write(&self, name: &str, body: &impl BorshSerialize) -> io::Result<()> {
        let draft = format!("{name}.new");
        let replace = || {
            let mut file = self.create(&draft)?;
            file.write_all(&record::encode(body)?)?;
            file.sync_all()?;
            self.rename(&draft, name)?;
            self.dir.sync_all()
        };
        replace().map_err(|error| self.error("write", name, error))
    }

    /// The path of a file that is about to change.
    fn own(&self, name: &str) -> io::Result<PathBuf> {
        self.storage.await_writable(Area::State)?;
        let path = self.path.join(name);
        let deposed = || io::Error::other("this server is no longer the volume's owner");
        self.ownership.holds().then_some(path).ok_or_else(deposed)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.own(to)?)
    }

    fn create(&self, name: &str) -> io::Result<File> {
        let mut options = OpenOptions::new();
        options.write(true).create(true).truncate(true).mode(0o600).open(self.own(name)?)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        match self.own(name).and_then(fs::remove_file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result.map_err(|error| self.error("remove", name, error)),
        }
    }

    /// The numbers of the files whose names start with `prefix`, in order.
    fn numbered(&self, prefix: &str) -> io::Result<Vec<u64>> {
        let mut numbers = Vec::new();
        for entry in fs::read_dir(&self.path)? {
            let name = entry?.file_name();
            let digits = name.to_str().and_then(|name| name.strip_prefix(prefix));
            numbers.extend(digits.and_then(|digits| u64::from_str_radix(digits, 16).ok()));
        }
        numbers.sort_unstable();
        Ok(numbers)
    }

    fn lock(
        &self,
        export: &Path,
        lock: fn(&File) -> Result<(), fs::TryLockError>,
    ) -> io::Result<()> {
        let start = dafs_os::clock::now();
        loop {
            match lock(&self.dir) {
                Ok(()) => return Ok(()),
                Err(fs::TryLockError::Error(error)) => return Err(self.error("lock", "", error)),
                Err(_) if dafs_os::clock::now() < start + LOCK_PATIENCE => {
                    dafs_os::thread::sleep(Duration::from_millis(20));
                }
                Err(_) => {
                    let reason = format!(
                        "another server is serving {export:?}; stop it, or give that one more \
                         addresses with --listen"
                    );
                    return Err(io::Error::new(io::ErrorKind::ResourceBusy, reason));
                }
            }
        }
    }

    fn error(&self, verb: &str, name: &str, cause: io::Error) -> io::Error {
        let path = self.path.join(name);
        io::Error::new(cause.kind(), format!("cannot {verb} the server's state {path:?}: {cause}"))
    }
}

fn numbered(prefix: &str, number: u64) -> String {
    format!("{prefix}{number:016x}")
}

/// It depends on the directory alone, so a volume can change its name. The hash is FNV-1a.
fn directory_name(export: &Path) -> String {
    let step = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    numbered("volume-", export.as_os_str().as_bytes().iter().fold(0xcbf2_9ce4_8422_2325, step))
}

fn create_directory(path: &Path) -> io::Result<File> {
    let missing = path.ancestors().take_while(|dir| !dir.exists()).count();
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    for parent in path.ancestors().skip(1).take(missing) {
        // A parent that may be searched but not read cannot be synced.
        if let Ok(parent) = File::open(Path::new(".").join(parent)) {
            parent.sync_all()?;
        }
    }
    File::open(path)
}

#[cfg(test)]
mod tests {
    use dafs_proto::{Lock, LockFamily, LockRecovery, Mode, NodeId, Range};
    use tempfile::TempDir;

    use super::*;
    use crate::locks::Stored;
    use crate::storage::Local;

    fn open(home: &TempDir, lease: u64) -> io::Result<(Store, Earlier)> {
        Store::open(
            Arc::new(Local::default()),
            &home.path().join("a/state"),
            Path::new("/"),
            Duration::from_secs(lease),
            Some(Arc::new(OwnershipLease::endless())),
        )
    }

    #[test]
    fn the_next_server_knows_the_clients_and_their_longest_lease() {
        let home = TempDir::new().unwrap();
        let (store, _) = open(&home, 30).unwrap();
        for (client, trusted) in [(1, true), (2, true), (3, false), (2, false), (3, true)] {
            store.set_client(client, trusted).unwrap();
        }
        store.remove_client(1).unwrap();
        let lease = Duration::from_secs(30);
        let expected = Earlier { lease, clients: vec![(3, true), (2, false)] };
        assert_eq!(open(&home, 5).unwrap().1, expected);
        assert_eq!(open(&home, 5).unwrap().1, expected);
    }

    #[test]
    fn the_state_that_format_1_wrote_is_still_read() {
        let home = TempDir::new().unwrap();
        let dir = home.path().join("a/state/volume-af63a24c860189fe");
        fs::create_dir_all(&dir).unwrap();
        let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/state-1");
        for entry in fs::read_dir(sample).unwrap().map(Result::unwrap) {
            fs::copy(entry.path(), dir.join(entry.file_name())).unwrap();
        }
        let (store, earlier) = open(&home, 5).unwrap();
        let clients = vec![(0xa1, true), (0xb2, false)];
        assert_eq!(earlier, Earlier { lease: Duration::from_secs(30), clients });
        assert_eq!(store.enter_boot(0xc3).unwrap(), 0xd4);
        assert_eq!(
            Share::join(store.storage.clone(), &home.path().join("a/state"), "/".as_ref())
                .unwrap()
                .identity,
            0x51
        );

        let (family, mode) = (LockFamily::Range, Mode::Exclusive);
        let (range, recovery) = (Range::new(2, 8), LockRecovery::AutoRecover);
        let lock = Lock { owner: 5, pid: 678, family, range, mode, recovery };
        let node = NodeId { inode: 12, generation: 34 };
        let stored = Stored { node, client: 0xa1, lock, undo: 9, failed: true };
        assert_eq!(store.read("locks").unwrap(), Some(vec![stored]));

        let path = home.path().join("file");
        fs::write(&path, "<<during>>").unwrap();
        store
            .undo(9, &crate::fuzzing::open_to_write(&*store.storage, &path).unwrap(), range)
            .unwrap();
        assert_eq!(fs::read(path).unwrap(), b"<<before>>");
    }

    #[test]
    fn a_damaged_or_newer_file_is_refused_by_name() {
        let home = TempDir::new().unwrap();
        let path = open(&home, 1).unwrap().0.path.join("volume");
        let good = fs::read(&path).unwrap();
        for at in 0..good.len() {
            let mut flipped = good.clone();
            flipped[at] ^= 2;
            let newer = if (10..12).contains(&at) { "run a newer dafs" } else { "is damaged" };
            for (bytes, expected) in [(&flipped[..], newer), (&good[..at], "is damaged")] {
                fs::write(&path, bytes).unwrap();
                let error = open(&home, 1).map(drop).unwrap_err().to_string();
                assert!(error.contains(expected) && error.contains("/volume\""), "{at}: {error}");
            }
        }
    }
}
