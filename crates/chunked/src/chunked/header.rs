//! The start of a stored file: the only bytes that are changed in place.

use borsh::{BorshDeserialize, BorshSerialize};

use super::codec::{Codec, Digest, Place, random};
use super::index::Extent;
use super::{Backing, MAX_SIZE};
use crate::{Error, Result};

const VERSION: u32 = 1;
const MAGICS: [(&str, &[u8; 8]); 2] = [("compress", b"dafs-zip"), ("encrypt", b"dafs-enc")];
/// The magic, the version, the file's id and the key's check.
const CLEAR: usize = 8 + 4 + 16 + 8;
const BODY: usize = 8 + 28 + 8 + 8 + 16;

/// The file as of its last checkpoint.
#[derive(Clone, Copy, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(super) struct Header {
    #[borsh(skip)]
    pub file: [u8; 16],
    pub size: u64,
    /// Of no length while there is no chunk.
    pub root: Extent,
    /// Where the log starts.
    pub log: u64,
    /// The log was whole up to here, so a bad record before it is damage and not a crash.
    pub proven: u64,
    /// What the first record follows. Each checkpoint has a new one.
    pub epoch: Digest,
}

impl Header {
    pub fn len(codec: &Codec) -> u64 {
        (CLEAR + BODY + codec.overhead()) as u64
    }

    pub fn new(codec: &Codec) -> Result<Self> {
        let (log, root) = (Self::len(codec), Extent::default());
        Ok(Self { file: random()?, size: 0, root, log, proven: log, epoch: random()? })
    }

    pub fn write(&self, codec: &Codec, backing: &dyn Backing) -> Result<()> {
        let (sealer, check) = codec.for_file(self.file);
        let magic = MAGICS[usize::from(codec.name() == MAGICS[1].0)].1;
        let mut bytes = [&magic[..], &VERSION.to_le_bytes(), &self.file, &check].concat();
        sealer.seal(Place::Header, &crate::encode(self), &mut bytes)?;
        backing.write_at(&bytes, 0)
    }

    /// None if the stored file is empty.
    pub fn read(codec: &Codec, backing: &dyn Backing) -> Result<Option<Self>> {
        let mut bytes = vec![0; Self::len(codec) as usize];
        let count = backing.read_at(&mut bytes, 0)?;
        // A power cut can keep the size of a new header, and lose its bytes.
        let is_blank = count == bytes.len() && bytes.iter().all(|&byte| byte == 0);
        if count == 0 || is_blank && backing.read_at(&mut [0], count as u64)? == 0 {
            return Ok(None);
        }
        let name = codec.name();
        let refuse = |why: String| Err(Error::new(libc::EIO, format!("{name}: {why}")));
        match MAGICS.iter().find(|(_, magic)| bytes.starts_with(*magic)) {
            Some((writer, _)) if *writer == name => {}
            Some((writer, _)) => {
                let remedy = "give layers= as when the file was written";
                return refuse(format!("the file was stored by the {writer} layer: {remedy}"));
            }
            None => {
                let why = format!("this is a plain file, not {name}ed, or its header was changed");
                return refuse(format!("{why}: use it without that layer"));
            }
        }
        let parsed = <([u8; 8], u32, [u8; 16], [u8; 8])>::try_from_slice(&bytes[..CLEAR]);
        let (_, version, file, check) = parsed.map_err(|_| codec.cut_off())?;
        if version > VERSION {
            let why = format!("the file has format version {version}, which is newer than");
            return refuse(format!("{why} the {VERSION} that this dafs reads: upgrade dafs"));
        }
        if count < bytes.len() {
            return Err(codec.cut_off());
        }
        let (sealer, expected) = codec.for_file(file);
        let body = sealer.open(Place::Header, &bytes[CLEAR..]);
        if body.is_none() && check != expected && name == "encrypt" {
            return refuse("wrong key: give layer-key= as when the file was written".into());
        }
        let header = body.and_then(|body| Self::try_from_slice(&body).ok()).filter(|header| {
            let ordered = [Self::len(codec), header.log, header.proven, MAX_SIZE].is_sorted();
            ordered && header.size <= MAX_SIZE && version == VERSION && check == expected
        });
        let header = header.ok_or_else(|| codec.changed("its header fails the check"))?;
        if backing.read_at(&mut [0], header.proven - 1)? == 0 {
            return Err(codec.cut_off());
        }
        Ok(Some(Self { file, ..header }))
    }
}
