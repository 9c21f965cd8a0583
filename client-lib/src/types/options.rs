//! The options after the `?` of an address, and in `DAFS_OPTIONS`.

use std::path::PathBuf;
use std::time::Duration;

use dafs_proto::limits::{MAX_CONNECTIONS, MAX_REFERENCES};

use crate::{Error, Result};

pub(crate) const DEFAULT_BLOCK: usize = 16 << 10;
pub(crate) const DEFAULT_CACHE: usize = 256 << 20;

/// Half of what the server allows a session, since files that are in use come on top.
pub(crate) const MAX_FILES: usize = MAX_REFERENCES / 2;

const NAMES: &[&str] = &[
    "cache",
    "max-files",
    "block",
    "register",
    "readahead",
    "close",
    "timeout",
    "connections",
    "key",
    "encrypt",
    "volume",
    "volume-callback",
    "layers",
    "layer-key",
    "disk-cache",
    "disk-cache-size",
    "offline",
];

/// When cache buffers are registered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Register {
    Upfront,
    Elastic,
    PerIo,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Options {
    /// None for the default, which adapts to the locked-memory limit.
    pub cache: Option<usize>,
    /// The nodes to remember. None lets that follow the cache's size.
    pub max_files: Option<usize>,
    pub block: usize,
    pub register: Option<Register>,
    pub readahead: usize,
    pub close_flushes: bool,
    pub timeout: Duration,
    pub connections: usize,
    pub key: Option<PathBuf>,
    pub encrypt: bool,
    pub volume: Option<String>,
    /// Whether to revalidate by the volume's stamp; none leaves it to the cost rule.
    pub volume_callback: Option<bool>,
    pub layers: Vec<String>,
    pub layer_key: Option<PathBuf>,
    pub disk_cache: Option<PathBuf>,
    pub disk_cache_size: Option<usize>,
    pub offline: bool,
    /// The number that names the client to the server, if it is not to be a random one.
    pub client: Option<u64>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            cache: None,
            max_files: None,
            block: DEFAULT_BLOCK,
            register: None,
            readahead: 2 << 20,
            close_flushes: false,
            timeout: Duration::from_secs(60),
            connections: 1,
            key: None,
            encrypt: false,
            volume: None,
            volume_callback: None,
            layers: Vec::new(),
            layer_key: None,
            disk_cache: None,
            disk_cache_size: None,
            offline: false,
            client: None,
        }
    }
}

impl Options {
    /// `query` on top of the environment's defaults.
    pub fn with_defaults(query: &str) -> Result<Self> {
        let mut options = Self::default();
        if let Some(defaults) = std::env::var_os("DAFS_OPTIONS") {
            let text = defaults.to_str().ok_or_else(|| "it is not UTF-8".to_owned());
            text.and_then(|text| options.apply(text))
                .map_err(|why| Error::new(libc::EINVAL, format!("DAFS_OPTIONS: {why}")))?;
        }
        options.apply(query).map_err(|why| Error::new(libc::EINVAL, why))?;
        match options.cache {
            Some(size) if size != 0 && size < options.block => Err(Error::new(
                libc::EINVAL,
                format!(
                    "cache={size} is less than one block of {} bytes: raise it, or pass cache=0",
                    options.block
                ),
            )),
            _ => Ok(options),
        }
    }

    fn apply(&mut self, query: &str) -> std::result::Result<(), String> {
        for pair in query.trim().trim_start_matches('?').split('&').map(str::trim) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let (name, value) = (name.trim(), value.trim());
            if NAMES.contains(&name) {
                self.set(name, value).map_err(|use_| format!("bad option {pair:?}: {use_}"))?;
            } else if !pair.is_empty() {
                let typed = name.to_lowercase();
                let nearest = NAMES.iter().min_by_key(|n| strsim::damerau_levenshtein(&typed, n));
                let nearest = nearest.unwrap_or(&NAMES[0]);
                return Err(format!("unknown option {name:?}: did you mean {nearest:?}?"));
            }
        }
        Ok(())
    }

    fn set(&mut self, name: &str, value: &str) -> std::result::Result<(), &'static str> {
        let text = || Some(value).filter(|text| !text.is_empty()).ok_or("it needs a value");
        let switch = || match value {
            "on" => Ok(true),
            "off" => Ok(false),
            _ => Err("use on or off"),
        };
        match (name, value) {
            ("cache", _) => self.cache = Some(size(value)?),
            ("max-files", _) => {
                let count = value.parse().ok().filter(|count| (1..=MAX_FILES).contains(count));
                self.max_files = Some(count.ok_or("use a number from 1 to 524288")?);
            }
            ("block", _) => {
                let fits = |n: &usize| n.is_power_of_two() && (4 << 10..=1 << 20).contains(n);
                let block = size(value).ok().filter(fits);
                self.block = block.ok_or("use a power of two from 4K to 1M")?;
            }
            ("register", "upfront") => self.register = Some(Register::Upfront),
            ("register", "elastic") => self.register = Some(Register::Elastic),
            ("register", "per-io") => self.register = Some(Register::PerIo),
            ("register", _) => return Err("use upfront, elastic or per-io"),
            ("readahead", _) => self.readahead = size(value)?,
            ("close", "lazy" | "flush") => self.close_flushes = value == "flush",
            ("close", _) => return Err("use lazy or flush"),
            ("timeout", _) => {
                let seconds = value.strip_suffix('s').unwrap_or(value).parse().ok();
                let seconds = seconds.filter(|seconds: &f64| *seconds > 0.0 && *seconds <= 1e9);
                self.timeout = Duration::from_secs_f64(seconds.ok_or("use seconds, above 0")?);
            }
            ("connections", _) => {
                let count =
                    value.parse().ok().filter(|count| (1..=MAX_CONNECTIONS).contains(count));
                self.connections = count.ok_or("use a number from 1 to 16")?;
            }
            ("key", _) => self.key = Some(text()?.into()),
            ("encrypt", _) => self.encrypt = switch()?,
            ("volume", _) => self.volume = Some(text()?.into()),
            ("volume-callback", "auto") => self.volume_callback = None,
            ("volume-callback", _) => {
                self.volume_callback = Some(switch().map_err(|_| "use auto, on or off")?);
            }
            ("layers", _) => {
                let names = value.split(',').map(str::trim).filter(|name| !name.is_empty());
                self.layers = names.map(str::to_owned).collect();
            }
            ("layer-key", _) => self.layer_key = Some(text()?.into()),
            ("disk-cache", _) => self.disk_cache = Some(text()?.into()),
            ("disk-cache-size", _) => {
                let fits = |size: &usize| *size as u64 >= dafs_disk_cache::Store::MIN_SIZE;
                self.disk_cache_size =
                    Some(Some(size(value)?).filter(fits).ok_or("use 64K or more")?);
            }
            ("offline", _) => self.offline = switch()?,
            _ => return Err("it is not known"),
        }
        Ok(())
    }
}

/// Bytes, with units that are powers of 1024 however they are spelt.
fn size(text: &str) -> std::result::Result<usize, &'static str> {
    const USE: &str = "use a whole number of bytes, K, M, G or T, such as 64M";
    let digits = text.bytes().take_while(u8::is_ascii_digit).count();
    let shift = match text[digits..].trim().to_ascii_lowercase().as_str() {
        "" | "b" => 0,
        "k" | "kb" | "kib" => 10,
        "m" | "mb" | "mib" => 20,
        "g" | "gb" | "gib" => 30,
        "t" | "tb" | "tib" => 40,
        _ => return Err(USE),
    };
    let count: usize = text[..digits].parse().map_err(|_| USE)?;
    count.checked_mul(1 << shift).ok_or("it is too large")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(query: &str) -> std::result::Result<Options, String> {
        let mut options = Options::default();
        options.apply(query).map(|()| options)
    }

    #[test]
    fn sizes_are_spelt_in_many_ways() {
        for text in ["64M", "64m", "64MiB", "64MB", "65536K", "67108864", "64 M"] {
            assert_eq!(size(text), Ok(64 << 20), "{text}");
        }
        for text in ["", "M", "-1", "1.5G", "64X", "99999999999T", "٣"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn an_unknown_option_names_the_nearest() {
        assert!(parse("cahce=1M").unwrap_err().contains("\"cache\""));
        assert!(parse("block=4K&READAHEAD=0").unwrap_err().contains("\"readahead\""));
    }

    #[test]
    fn a_bad_value_names_the_good_ones() {
        assert!(parse("register=never").unwrap_err().contains("per-io"));
        assert!(parse("block=5000").unwrap_err().contains("power of two"));
        for query in [
            "max-files=0",
            "max-files=1M",
            "connections=0",
            "connections=17",
            "timeout=0",
            "timeout=nan",
            "timeout=inf",
            "key=",
            "encrypt",
        ] {
            assert!(parse(query).is_err(), "{query}");
        }
    }

    #[test]
    fn the_last_value_counts() {
        assert_eq!(parse("?cache=1M&&cache=0").unwrap().cache, Some(0));
    }
}
