//! A client in a process of its own, for tests to stop, kill and restrict.
//!
//! It reads one order from each line, and answers `= VALUE`, or `! ERRNO SENTENCE`. A file stays
//! open from its first use until `close`.

use std::collections::HashMap;

use dafs_client::{Client, File, Lock, OpenOptions, Result};
use dafs_testkit::pattern;
use rustix::process::{Resource, Rlimit, setrlimit};

const NOBODY: u32 = 65_534;

#[derive(Default)]
struct Puppet {
    client: Option<Client>,
    files: HashMap<String, File>,
}

fn main() {
    let mut puppet = Puppet::default();
    for order in std::io::stdin().lines() {
        match puppet.obey(&order.expect("an order").split(' ').collect::<Vec<_>>()) {
            Ok(value) => println!("= {value}"),
            Err(error) => println!("! {} {error}", error.errno()),
        }
    }
}

impl Puppet {
    fn obey(&mut self, order: &[&str]) -> Result<String> {
        match *order {
            ["transport"] => return Ok(self.client().transport().to_owned()),
            ["counter", name] => {
                return Ok(self.client().counter(name).expect("a counter").to_string());
            }
            ["read", path] => {
                let mut bytes = [0; 256];
                let len = self.file(path)?.read_at(&mut bytes, 0)?;
                return Ok(String::from_utf8_lossy(&bytes[..len]).into_owned());
            }
            ["read-numbered", count] => {
                let files = (0..number(count)).map(|name| self.client().read(name.to_string()));
                let all = files.collect::<Result<Vec<_>>>()?.concat();
                return Ok(String::from_utf8_lossy(&all).into_owned());
            }
            ["compare", path, len] => {
                return Ok((self.client().read(path)? == pattern(0, number(len))).to_string());
            }
            ["become-nobody", locked_memory] => become_nobody(number(locked_memory) as u64),
            ["connect", url] => self.client = Some(Client::connect(url)?),
            ["write", path, text] => drop(self.file(path)?.write_at(text.as_bytes(), 0)?),
            ["fill", path, len] => drop(self.file(path)?.write_at(&pattern(0, number(len)), 0)?),
            ["stream", path, len] => self.stream(path, number(len))?,
            ["lock", path] => self.file(path)?.try_lock(&Lock::whole_file())?,
            ["sync", path] => self.file(path)?.sync_all()?,
            ["close", path] => self.files.remove(path).expect("an open file").close()?,
            _ => panic!("unknown order {order:?}"),
        }
        Ok(String::new())
    }

    /// Writes `pattern(n, len)` for each `n` in turn, for ever, and tells of every fourth's sync.
    fn stream(&mut self, path: &str, len: usize) -> Result<()> {
        let file = self.file(path)?;
        (0..).try_for_each(|n| {
            file.write_next(&pattern(n, len))?;
            if n % 4 == 3 {
                file.sync_all()?;
                println!("= {}", n + 1);
            }
            Ok(())
        })
    }

    fn client(&self) -> &Client {
        self.client.as_ref().expect("a connection")
    }

    fn file(&mut self, path: &str) -> Result<&File> {
        if !self.files.contains_key(path) {
            let options = OpenOptions::new().read(true).write(true).create(true);
            self.files.insert(path.to_owned(), self.client().open_with(path, &options)?);
        }
        Ok(&self.files[path])
    }
}

fn number(text: &str) -> usize {
    text.parse().expect("a number")
}

fn become_nobody(locked_memory: u64) {
    let limit = Rlimit { current: Some(locked_memory), maximum: Some(locked_memory) };
    setrlimit(Resource::Memlock, limit).expect("the right to set the limit");
    // SAFETY: it takes no pointer.
    assert_eq!(unsafe { libc::setuid(NOBODY) }, 0);
}
