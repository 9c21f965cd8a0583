//! The value of `--etcd`: `URL[,URL]...[?OPTION=VALUE[&OPTION=VALUE]...]`.

use std::path::PathBuf;

const DEFAULT_PORT: u16 = 2379;
const OPTIONS: [&str; 6] = ["ca", "cert", "key", "user", "password-file", "prefix"];

#[derive(Debug, Default, PartialEq)]
pub(super) struct EtcdAddress {
    /// Each as `SCHEME://HOST:PORT`.
    pub endpoints: Vec<String>,
    pub ca: Option<PathBuf>,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub user: Option<String>,
    pub password_file: Option<PathBuf>,
    /// It ends with a slash.
    pub prefix: String,
}

impl EtcdAddress {
    pub fn parse(text: &str) -> Result<Self, String> {
        let (urls, query) = text.split_once('?').unwrap_or((text, ""));
        if urls.contains('@') {
            return Err("every user can read a password on a command line; end the etcd URL with \
                        ?user=NAME&password-file=FILE"
                .into());
        }
        let mut address = Self { prefix: "/dafs/".into(), ..Self::default() };
        let mut scheme = "http";
        for url in urls.split(',').map(str::trim) {
            let host;
            (scheme, host) = url.split_once("://").unwrap_or((scheme, url));
            let endpoint = endpoint(scheme, host.trim_end_matches('/'));
            let shape =
                || format!("{url:?} is not an etcd URL, such as http://HOST:{DEFAULT_PORT}");
            address.endpoints.push(endpoint.ok_or_else(shape)?);
        }
        for option in query.split_terminator('&') {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            match (name.trim(), value.trim()) {
                (name, _) if !OPTIONS.contains(&name) => {
                    let nearest = OPTIONS.iter().min_by_key(|it| strsim::levenshtein(it, name));
                    let nearest = nearest.unwrap_or(&"");
                    return Err(format!("etcd has no option {name:?}; the nearest is {nearest}"));
                }
                (name, "") => return Err(format!("the etcd option {name} needs a value")),
                ("ca", file) => address.ca = Some(file.into()),
                ("cert", file) => address.cert = Some(file.into()),
                ("key", file) => address.key = Some(file.into()),
                ("user", name) => address.user = Some(name.into()),
                ("password-file", file) => address.password_file = Some(file.into()),
                (_, prefix) => address.prefix = format!("{}/", prefix.trim_end_matches('/')),
            }
        }
        address.check().map_err(str::to_owned)?;
        Ok(address)
    }

    fn check(&self) -> Result<(), &'static str> {
        let secure = self.endpoints.iter().filter(|url| url.starts_with("https")).count();
        if secure > 0 && self.ca.is_none() {
            Err("https needs the authority that signed etcd's certificate: add ?ca=FILE")
        } else if secure < self.endpoints.len() && (self.ca.is_some() || self.cert.is_some()) {
            Err("the etcd options ca and cert need https:// for every endpoint")
        } else if self.cert.is_some() != self.key.is_some() {
            Err("the etcd options cert and key go together")
        } else if self.user.is_some() != self.password_file.is_some() {
            Err("the etcd options user and password-file go together")
        } else {
            Ok(())
        }
    }
}

fn endpoint(scheme: &str, host: &str) -> Option<String> {
    let (name, port) = match host.rsplit_once(':').filter(|_| !host.ends_with(']')) {
        Some((name, port)) => (name, port.parse().ok()?),
        None => (host, DEFAULT_PORT),
    };
    let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    let is_ipv6 = name.starts_with('[') && name.ends_with(']');
    (matches!(scheme, "http" | "https") && !name.is_empty() && (is_plain || is_ipv6))
        .then(|| format!("{scheme}://{name}:{port}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endpoint_takes_the_scheme_before_it_and_the_default_port() {
        let address = EtcdAddress::parse("https://a/, b:1,[::1]?ca=/ca&prefix=/p").unwrap();
        assert_eq!(address.endpoints, ["https://a:2379", "https://b:1", "https://[::1]:2379"]);
        assert_eq!(address.prefix, "/p/");
    }

    #[test]
    fn a_mistake_is_named() {
        let mistakes = [
            ("", "not an etcd URL"),
            ("tcp://a", "not an etcd URL"),
            ("http://a:99999", "not an etcd URL"),
            ("http://me:secret@a", "password-file"),
            ("https://a", "?ca=FILE"),
            ("http://a?ca=/ca", "need https"),
            ("http://a?usr=me", "nearest is user"),
            ("http://a?user=me", "go together"),
        ];
        for (text, expected) in mistakes {
            let error = EtcdAddress::parse(text).unwrap_err();
            assert!(error.contains(expected) && !error.contains("secret"), "{text}: {error}");
        }
    }
}
