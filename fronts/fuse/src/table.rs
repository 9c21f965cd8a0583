//! The kernel's table of mounts, which can be read without asking any file system.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// What is mounted on a directory.
pub struct Mounted {
    /// As in `0:52`.
    pub device: String,
    pub kind: String,
}

/// The topmost mount on `directory`, which is an absolute path with no link in it.
pub fn find(directory: &Path) -> Option<Mounted> {
    let wanted = escape(directory.as_os_str().as_bytes());
    let table = std::fs::read("/proc/self/mountinfo").ok()?;
    table.rsplit(|&byte| byte == b'\n').find_map(|line| {
        let fields = Vec::from_iter(line.split(|&byte| byte == b' '));
        fields.get(4).filter(|place| **place == wanted)?;
        let kind = fields.iter().skip_while(|field| **field != b"-").nth(1)?;
        let text = |field| String::from_utf8_lossy(field).into_owned();
        Some(Mounted { device: text(fields[2]), kind: text(kind) })
    })
}

/// A field as the tables of mounts write it.
pub fn escape(field: &[u8]) -> Vec<u8> {
    let escape = |&byte: &u8| match byte {
        b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
        _ => vec![byte],
    };
    field.iter().flat_map(escape).collect()
}
