//! Sealing: what sets a compressed file apart from an encrypted one.

use std::cell::RefCell;

use chacha20poly1305::{AeadInPlace, KeyInit, Tag, XChaCha20Poly1305, XNonce};
use rustix::rand::{GetRandomFlags, getrandom};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

use super::kept::Kept;
use crate::{Error, Result};

/// The last bytes of anything sealed: its checksum or its authentication tag.
pub(super) type Digest = [u8; 16];

const NONCE: usize = 24;
const ZSTD_LEVEL: i32 = 1;
const STORED: u8 = 0;
const ZSTD: u8 = 1;
/// Nothing that is compressed is longer.
const MAX_PACKED: usize = 256 << 10;

thread_local! {
    /// A context takes longer to make than a small chunk takes to compress.
    static PACKER: RefCell<zstd::bulk::Compressor<'static>> = RefCell::default();
    static UNPACKER: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default();
}

/// How a layer stores bytes.
pub struct Codec {
    key: Option<[u8; 32]>,
    pub(super) kept: Kept,
}

/// What a sealed piece is, and so where alone it is valid.
#[derive(Clone, Copy)]
pub(super) enum Place {
    Header,
    Root,
    Page(u64),
    Chunk(u64),
    /// The record after the one with this digest.
    Record(Digest),
}

/// A codec, bound to one file.
pub(super) struct Sealer {
    file: [u8; 16],
    cipher: Option<XChaCha20Poly1305>,
}

impl Codec {
    /// Zstandard, with checksums.
    pub fn compress() -> Self {
        Self { key: None, kept: Kept::new(0) }
    }

    /// XChaCha20-Poly1305, under a key for each file that is derived from this one.
    pub fn encrypt(key: &[u8; 32]) -> Self {
        Self {
            key: Some(blake3::derive_key("dafs encrypt layer, format 1", key)),
            kept: Kept::new(0),
        }
    }

    /// The same, keeping up to `bytes` of opened chunks.
    pub fn keeping(self, bytes: usize) -> Self {
        Self { kept: Kept::new(bytes), ..self }
    }

    /// The layer's name.
    pub fn name(&self) -> &'static str {
        if self.key.is_some() { "encrypt" } else { "compress" }
    }

    /// The bytes of contents in a whole chunk.
    pub fn chunk_size(&self) -> usize {
        if self.key.is_some() { 16 << 10 } else { 64 << 10 }
    }

    /// What sealing adds to bytes that it does not compress.
    pub(super) fn overhead(&self) -> usize {
        size_of::<Digest>() + if self.key.is_some() { NONCE } else { 1 }
    }

    /// The sealer of a file, and a value that tells a wrong key from a changed header.
    pub(super) fn for_file(&self, file: [u8; 16]) -> (Sealer, [u8; 8]) {
        let (mut key, mut check) = ([0; 32], [0; 8]);
        let cipher = self.key.as_ref().map(|master| {
            let mut derived = blake3::Hasher::new_keyed(master).update(&file).finalize_xof();
            derived.fill(&mut key);
            derived.fill(&mut check);
            XChaCha20Poly1305::new(&key.into())
        });
        (Sealer { file, cipher }, check)
    }

    pub(super) fn changed(&self, what: &str) -> Error {
        let why = format!("{}: the stored file was changed or damaged: {what}", self.name());
        Error::new(libc::EIO, why)
    }

    pub(super) fn cut_off(&self) -> Error {
        let why = format!("{}: the stored file is cut off: its end is missing", self.name());
        Error::new(libc::EIO, why)
    }
}

impl Sealer {
    /// Adds the sealed form of `plain` to `out`. The header and the index are never compressed,
    /// so that their sizes are known beforehand.
    pub fn seal(&self, place: Place, plain: &[u8], out: &mut Vec<u8>) -> Result<Digest> {
        let (context, start) = (self.context(place), out.len());
        let digest: Digest = if let Some(cipher) = &self.cipher {
            let nonce = random::<NONCE>()?;
            out.extend_from_slice(&nonce);
            out.extend_from_slice(plain);
            cipher
                .encrypt_in_place_detached(&nonce.into(), &context, &mut out[start + NONCE..])
                .map_err(|_| Error::new(libc::EFBIG, "encrypt: too much to seal at once"))?
                .into()
        } else {
            let packed = matches!(place, Place::Chunk(_) | Place::Record(_)).then(|| pack(plain));
            let packed = packed.flatten().filter(|packed| packed.len() < plain.len());
            out.push(if packed.is_some() { ZSTD } else { STORED });
            out.extend_from_slice(packed.as_deref().unwrap_or(plain));
            checksum(&context, &out[start..])
        };
        out.extend_from_slice(&digest);
        Ok(digest)
    }

    /// None if `sealed` is not what was sealed for this place.
    pub fn open(&self, place: Place, sealed: &[u8]) -> Option<Vec<u8>> {
        let context = self.context(place);
        let (body, digest) = sealed.split_last_chunk::<16>()?;
        if let Some(cipher) = &self.cipher {
            let (nonce, text) = body.split_first_chunk::<NONCE>()?;
            let (nonce, tag, mut text) = (XNonce::from(*nonce), Tag::from(*digest), text.to_vec());
            cipher.decrypt_in_place_detached(&nonce, &context, &mut text, &tag).ok()?;
            return Some(text);
        }
        match body.split_first().filter(|_| checksum(&context, body) == *digest)? {
            (&STORED, plain) => Some(plain.to_vec()),
            (&ZSTD, packed) => unpack(packed),
            _ => None,
        }
    }

    fn context(&self, place: Place) -> [u8; 33] {
        let number = |number: u64| u128::from(number).to_le_bytes();
        let (kind, position) = match place {
            Place::Header => (0, [0; 16]),
            Place::Root => (1, [0; 16]),
            Place::Page(page) => (2, number(page)),
            Place::Chunk(chunk) => (3, number(chunk)),
            Place::Record(previous) => (4, previous),
        };
        let mut context = [kind; 33];
        context[..16].copy_from_slice(&self.file);
        context[17..].copy_from_slice(&position);
        context
    }
}

// A flush at exit may run after the thread's own contexts are gone.
fn pack(plain: &[u8]) -> Option<Vec<u8>> {
    if plain.len() > MAX_PACKED {
        return None;
    }
    let kept = PACKER.try_with(|packer| {
        let mut packer = packer.borrow_mut();
        packer.set_compression_level(ZSTD_LEVEL)?;
        packer.compress(plain)
    });
    kept.unwrap_or_else(|_| zstd::bulk::compress(plain, ZSTD_LEVEL)).ok()
}

fn unpack(packed: &[u8]) -> Option<Vec<u8>> {
    let len = zstd::zstd_safe::get_frame_content_size(packed).ok()??;
    let len = usize::try_from(len).ok().filter(|&len| len <= MAX_PACKED)?;
    let kept = UNPACKER.try_with(|unpacker| unpacker.borrow_mut().decompress(packed, len));
    kept.unwrap_or_else(|_| zstd::bulk::decompress(packed, len)).ok()
}

fn checksum(context: &[u8], body: &[u8]) -> Digest {
    xxh3_128_with_seed(body, xxh3_64(context)).to_le_bytes()
}

/// From the kernel each time, so that a forked child repeats nothing.
pub(super) fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    // A request of up to 256 bytes is never cut short.
    rustix::io::retry_on_intr(|| getrandom(&mut bytes, GetRandomFlags::empty()))
        .map_err(|cause| Error::new(libc::EIO, format!("cannot get random bytes: {cause}")))?;
    Ok(bytes)
}
