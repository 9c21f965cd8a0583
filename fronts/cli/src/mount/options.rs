//! What follows `-o`, or stands in the fourth field of fstab.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use dafs_fuse::Flags;

/// Options that concern only `mount` itself, or systemd.
const NOT_OURS: [&str; 12] = [
    "", "defaults", "auto", "noauto", "nofail", "_netdev", "user", "nouser", "users", "owner",
    "group", "comment",
];

#[derive(Debug, Default, PartialEq)]
pub struct Options {
    pub flags: Flags,
    pub remount: bool,
    /// How long the first connection may be tried.
    pub wait: Duration,
    /// The client's options, as an address has them. The client checks them.
    pub query: String,
}

impl Options {
    /// Each of `lists` is separated by commas.
    pub fn parse(lists: &[String]) -> Result<Self> {
        let all = || lists.iter().flat_map(|list| list.split(','));
        let remount = all().any(|option| option == "remount");
        let (mut options, mut in_layers) = (Self { remount, ..Self::default() }, false);
        for option in all() {
            let option = option.trim().replace('"', "");
            // The value of `layers=` has commas of its own.
            if in_layers && ["compress", "encrypt"].contains(&&*option) {
                options.query += &format!(",{option}");
                continue;
            }
            in_layers = option.starts_with("layers=");
            options.apply(&option).with_context(|| format!("bad mount option {option:?}"))?;
        }
        Ok(options)
    }

    fn apply(&mut self, option: &str) -> Result<()> {
        let (name, value) = option.split_once('=').map_or((option, None), |it| (it.0, Some(it.1)));
        match (name, value) {
            _ if NOT_OURS.contains(&name) || name.starts_with("x-") || name.starts_with("X-") => {}
            // The table of mounts shows these, and `mount -o remount` passes them back.
            ("user_id" | "group_id" | "default_permissions" | "allow_other", _) if self.remount => {
            }
            ("remount", None) => {}
            ("wait", _) => {
                let seconds = value.and_then(|it| it.strip_suffix('s').unwrap_or(it).parse().ok());
                let wait = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
                self.wait = wait.context("use seconds, such as wait=60")?;
            }
            (_, Some(value)) => {
                ensure!(!value.contains(['&', '?']), "separate options by commas, with no & or ?");
                self.query += &format!("&{option}");
            }
            (_, None) if self.flags.apply(name) => {}
            (_, None) => bail!("use a flag such as ro or noexec, or NAME=VALUE such as cache=1G"),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(list: &str) -> Result<Options> {
        Options::parse(&[list.to_owned()])
    }

    #[test]
    fn the_clients_options_are_told_from_the_rest() {
        let options =
            parse("defaults,_netdev,x-systemd.idle-timeout=60,cache=1G,wait=5,user=ann").unwrap();
        let (wait, query) = (Duration::from_secs(5), "&cache=1G".to_owned());
        assert_eq!(options, Options { wait, query, ..Options::default() });
        assert_eq!(parse("ro,noexec,rw").unwrap(), parse("noexec").unwrap());
    }

    #[test]
    fn a_list_of_layers_keeps_its_commas() {
        for list in ["layers=compress,encrypt,encrypt=on", "layers=\"compress,encrypt\",encrypt=on"]
        {
            assert_eq!(parse(list).unwrap().query, "&layers=compress,encrypt&encrypt=on");
        }
    }

    #[test]
    fn a_mistake_is_named() {
        for bad in ["readonly", "encrypt", "wait", "wait=-1", "wait=nan", "cache=1G&block=4K"] {
            assert!(parse(&format!("ro,{bad}")).unwrap_err().to_string().contains(bad), "{bad}");
        }
    }
}
