//! Calls to etcd's JSON gateway: endpoints, TLS and logging in.

use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use dafs_os::sync::Mutex;
use serde_json::{Value, json};
use ureq::Agent;
use ureq::tls::{Certificate, ClientCert, PemItem, PrivateKey, RootCerts, TlsConfig};

use super::address::EtcdAddress;
use super::registry::Trouble;

/// The most bytes in one answer.
const MAX_ANSWER: u64 = 64 << 20;
/// etcd checks a password with bcrypt, which is slow on purpose.
const LOGIN: Duration = Duration::from_secs(10);

const NO_GATEWAY: &str = "it has no JSON gateway at /v3 (404 Not Found); dafs needs etcd 3.4 or \
    later, and one that is started from a config file needs `enable-grpc-gateway: true` there";

pub(super) struct Gateway {
    agent: Agent,
    endpoints: Vec<String>,
    /// Picks the endpoint in use. It is increased when that endpoint fails.
    current: AtomicUsize,
    login: Option<Value>,
    token: Mutex<Option<String>>,
}

enum Fault {
    /// Another endpoint may do better.
    Unavailable(String),
    Refused(String),
    TimedOut,
}

impl Gateway {
    pub fn new(address: &EtcdAddress) -> Result<Self, String> {
        let config =
            Agent::config_builder().http_status_as_error(false).proxy(None).max_redirects(0);
        let login = match (&address.user, &address.password_file) {
            (Some(name), Some(file)) => {
                let password = dafs_transport::decode_text(&read(file)?);
                Some(json!({"name": name, "password": password.trim_end_matches(['\r', '\n'])}))
            }
            _ => None,
        };
        Ok(Self {
            agent: config.tls_config(tls(address)?).build().into(),
            endpoints: address.endpoints.clone(),
            current: AtomicUsize::new(0),
            login,
            token: Mutex::new(None),
        })
    }

    pub fn endpoints(&self) -> usize {
        self.endpoints.len()
    }

    /// Tries each endpoint for `limit`, so the request must be one that can run twice.
    pub fn call(&self, method: &str, request: &Value, limit: Duration) -> Result<Value, Trouble> {
        let mut reasons = Vec::new();
        for _ in &self.endpoints {
            let turn = self.current.load(Relaxed);
            let endpoint = &self.endpoints[turn % self.endpoints.len()];
            let reason = match self.logged_in(endpoint, method, request, limit, |_| true) {
                Ok(answer) => return Ok(answer),
                Err(Fault::Refused(why)) => return Err(self.refusal(endpoint, &why)),
                Err(Fault::Unavailable(why)) => why,
                Err(Fault::TimedOut) => format!("no answer within {limit:.1?}"),
            };
            reasons.push(format!("{endpoint}: {reason}"));
            self.current.store(turn + 1, Relaxed);
        }
        Err(format!("cannot reach etcd at {}", reasons.join("; ")))
    }

    /// The first message of a stream that is `wanted`, if one comes within `limit`.
    pub fn listen(
        &self,
        method: &str,
        request: &Value,
        limit: Duration,
        wanted: fn(&Value) -> bool,
    ) -> Result<Option<Value>, Trouble> {
        let endpoint = &self.endpoints[self.current.load(Relaxed) % self.endpoints.len()];
        match self.logged_in(endpoint, method, request, limit, wanted) {
            Ok(message) => Ok(Some(message)),
            Err(Fault::TimedOut) => Ok(None),
            Err(Fault::Refused(why) | Fault::Unavailable(why)) => Err(format!("{endpoint}: {why}")),
        }
    }

    fn refusal(&self, endpoint: &str, why: &str) -> Trouble {
        let wants_login = self.login.is_none() && why.contains("user name");
        let remedy =
            if wants_login { "; add ?user=NAME&password-file=FILE to its URL" } else { "" };
        format!("etcd at {endpoint} refuses: {why}{remedy}")
    }

    fn logged_in(
        &self,
        endpoint: &str,
        method: &str,
        request: &Value,
        limit: Duration,
        wanted: fn(&Value) -> bool,
    ) -> Result<Value, Fault> {
        let token = self.token.lock().clone();
        let Some(login) = &self.login else {
            return self.post(endpoint, method, request, None, limit, wanted);
        };
        if let Some(token) = token {
            match self.post(endpoint, method, request, Some(&token), limit, wanted) {
                // The token has expired, or the users have changed.
                Err(Fault::Refused(_)) => {}
                result => return result,
            }
        }
        let answer = self.post(endpoint, "auth/authenticate", login, None, LOGIN, |_| true)?;
        let token = answer["token"].as_str().unwrap_or_default();
        *self.token.lock() = Some(token.to_owned());
        self.post(endpoint, method, request, Some(token), limit, wanted)
    }

    fn post(
        &self,
        endpoint: &str,
        method: &str,
        request: &Value,
        token: Option<&str>,
        limit: Duration,
        wanted: fn(&Value) -> bool,
    ) -> Result<Value, Fault> {
        let post = self.agent.post(format!("{endpoint}/v3/{method}"));
        // A member that is cut off from its leader then says so, where it would have hung.
        let mut post = post.header("Grpc-Metadata-hasleader", "true");
        if let Some(token) = token {
            post = post.header("Authorization", token);
        }
        let response =
            post.config().timeout_global(Some(limit)).build().send(request.to_string())?;
        let status = response.status();
        let mut body = BufReader::new(response.into_body().into_reader().take(MAX_ANSWER));
        loop {
            let mut line = String::new();
            body.read_line(&mut line).map_err(ureq::Error::from)?;
            let Ok(Value::Object(mut message)) = serde_json::from_str(&line) else {
                if status == 404 {
                    return Err(Fault::Unavailable(NO_GATEWAY.into()));
                }
                let text = line[..line.floor_char_boundary(200)].trim();
                return Err(Fault::Unavailable(format!(
                    "{status} {text:?} is not from etcd 3.4 or later"
                )));
            };
            if !status.is_success() || message.contains_key("error") {
                return Err(fault(&message.into()));
            }
            let message = message.remove("result").unwrap_or(message.into());
            if wanted(&message) {
                if method != "watch" {
                    // Only a connection that was read to its end is used again.
                    let _ = std::io::copy(&mut body, &mut std::io::sink());
                }
                return Ok(message);
            }
        }
    }
}

/// A stream wraps its error in an object, and names the code differently.
fn fault(answer: &Value) -> Fault {
    const INVALID_ARGUMENT: u64 = 3;
    const NOT_FOUND: u64 = 5;
    const PERMISSION_DENIED: u64 = 7;
    const UNAUTHENTICATED: u64 = 16;
    let error = if answer["error"].is_object() { &answer["error"] } else { answer };
    let why = error["message"].as_str().unwrap_or("no reason").escape_debug().to_string();
    match error["grpc_code"].as_u64().or(error["code"].as_u64()) {
        Some(INVALID_ARGUMENT | NOT_FOUND | PERMISSION_DENIED | UNAUTHENTICATED) => {
            Fault::Refused(why)
        }
        _ if why.contains("auth") || why.contains("user name") => Fault::Refused(why),
        _ => Fault::Unavailable(why),
    }
}

impl From<ureq::Error> for Fault {
    fn from(error: ureq::Error) -> Self {
        match error {
            ureq::Error::Timeout(_) => Self::TimedOut,
            ureq::Error::Io(error) => Self::Unavailable(error.to_string()),
            error => Self::Unavailable(error.to_string()),
        }
    }
}

fn read(file: &Path) -> Result<Vec<u8>, String> {
    std::fs::read(file).map_err(|error| format!("cannot read {file:?}, which etcd needs: {error}"))
}

fn certificates(file: &Path) -> Result<Vec<Certificate<'static>>, String> {
    let certificate = |item| match item {
        Ok(PemItem::Certificate(certificate)) => Some(certificate),
        _ => None,
    };
    let found: Vec<_> = ureq::tls::parse_pem(&read(file)?).filter_map(certificate).collect();
    if found.is_empty() {
        Err(format!("{file:?} has no certificate in PEM form"))
    } else {
        Ok(found)
    }
}

fn tls(address: &EtcdAddress) -> Result<TlsConfig, String> {
    let roots = address.ca.as_deref().map(certificates).transpose()?.unwrap_or_default();
    #[allow(deprecated, reason = "its successor needs a large C library")]
    let provider = rustls::crypto::ring::default_provider();
    let own = match (&address.cert, &address.key) {
        (Some(cert), Some(file)) => {
            let (chain, pem) = (certificates(cert)?, read(file)?);
            let unfit = |error: &dyn std::fmt::Display| {
                format!("{file:?} is not the key of {cert:?}: {error}")
            };
            // The HTTP client would panic at its first connection.
            let der =
                rustls::pki_types::pem::PemObject::from_pem_slice(&pem).map_err(|it| unfit(&it))?;
            let certified = chain.iter().map(|it| it.der().to_vec().into()).collect();
            rustls::sign::CertifiedKey::from_der(certified, der, &provider)
                .map_err(|it| unfit(&it))?;
            let key = PrivateKey::from_pem(&pem).map_err(|it| unfit(&it))?;
            Some(ClientCert::new_with_certs(&chain, key))
        }
        _ => None,
    };
    let config =
        TlsConfig::builder().root_certs(RootCerts::new_with_certs(&roots)).client_cert(own);
    Ok(config.unversioned_rustls_crypto_provider(Arc::new(provider)).build())
}
