//! `encrypt=on`: the stream of frames, cut into Noise messages with a 16-bit length in front.

use std::io::{IoSlice, IoSliceMut, Read};

use crate::Error;
use crate::handshake::Secrets;

const TAG: usize = 16;
const MAX_RECORD: usize = u16::MAX as usize;

pub(super) struct Sealer {
    secrets: Secrets,
    nonce: u64,
    plain: Vec<u8>,
}

impl Sealer {
    pub(super) fn new(secrets: Secrets) -> Self {
        Self { secrets, nonce: 0, plain: Vec::new() }
    }

    /// The records that hold `parts`.
    pub(super) fn seal(&mut self, parts: &[IoSlice<'_>]) -> Result<Vec<u8>, Error> {
        let mut records = Vec::new();
        for mut part in parts.iter().map(|part| &**part) {
            while !part.is_empty() {
                let (now, later) =
                    part.split_at(part.len().min(MAX_RECORD - TAG - self.plain.len()));
                self.plain.extend_from_slice(now);
                part = later;
                if !part.is_empty() {
                    self.finish_record(&mut records)?;
                }
            }
        }
        self.finish_record(&mut records)?;
        Ok(records)
    }

    fn finish_record(&mut self, records: &mut Vec<u8>) -> Result<(), Error> {
        let len = self.plain.len() + TAG;
        records.extend((len as u16).to_le_bytes());
        let start = records.len();
        records.resize(start + len, 0);
        self.nonce += 1;
        self.secrets
            .write_message(self.nonce, &self.plain, &mut records[start..])
            .map_err(|cause| Error::new(libc::EIO, format!("cannot encrypt: {cause}")))?;
        self.plain.clear();
        Ok(())
    }
}

pub(super) struct Opener {
    secrets: Secrets,
    nonce: u64,
    /// Holds `filled` bytes, from the start of a record.
    sealed: Box<[u8]>,
    filled: usize,
    plain: Vec<u8>,
    taken: usize,
}

impl Opener {
    pub(super) fn new(secrets: Secrets) -> Self {
        let sealed = vec![0; 2 * (2 + MAX_RECORD)].into();
        Self { secrets, nonce: 0, sealed, filled: 0, plain: Vec::new(), taken: 0 }
    }

    /// Whether `read` has bytes that the socket no longer shows.
    pub(super) fn has_plain(&self) -> bool {
        self.taken < self.plain.len()
    }

    /// Fills `into` with what has been authenticated, after getting more from `receive` if need be.
    pub(super) fn read(
        &mut self,
        into: &mut [IoSliceMut<'_>],
        receive: impl FnOnce(&mut [IoSliceMut<'_>]) -> Result<usize, Error>,
    ) -> Result<usize, Error> {
        if !self.has_plain() {
            self.filled += receive(&mut [IoSliceMut::new(&mut self.sealed[self.filled..])])?;
            self.open_records()?;
        }
        let count = (&self.plain[self.taken..]).read_vectored(into).unwrap_or_default();
        self.taken += count;
        Ok(count)
    }

    fn open_records(&mut self) -> Result<(), Error> {
        self.plain.clear();
        self.taken = 0;
        let mut rest = &self.sealed[..self.filled];
        while let Some((len, body)) = rest.split_first_chunk()
            && let Some((record, next)) = body.split_at_checked(u16::from_le_bytes(*len).into())
        {
            let start = self.plain.len();
            self.plain.resize(start + record.len(), 0);
            self.nonce += 1;
            let opened = self.secrets.read_message(self.nonce, record, &mut self.plain[start..]);
            self.plain.truncate(start + opened.as_ref().unwrap_or(&0));
            opened
                .map_err(|_| Error::new(libc::EBADMSG, "encrypted data was changed on its way"))?;
            rest = next;
        }
        let used = self.filled - rest.len();
        self.sealed.copy_within(used..self.filled, 0);
        self.filled -= used;
        Ok(())
    }
}
