//! The registry in etcd's own terms.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use super::address::EtcdAddress;
use super::gateway::Gateway;
use super::registry::{Pair, Reading, Registry, Renewal, Trouble};

/// A watch is made anew this often, in case its connection has died in silence.
const WATCH: Duration = Duration::from_secs(15);

pub(crate) struct Etcd {
    gateway: Gateway,
    prefix: String,
    /// For one call to one endpoint.
    limit: Duration,
}

impl Etcd {
    /// With several endpoints, one that hangs must leave time for another within `lease`.
    pub fn new(address: &str, lease: Duration) -> Result<Self, String> {
        let address = EtcdAddress::parse(address)?;
        let gateway = Gateway::new(&address)?;
        let limit = match gateway.endpoints() {
            1 => Duration::from_secs(5),
            _ => (lease / 4).clamp(Duration::from_millis(500), Duration::from_secs(5)),
        };
        Ok(Self { gateway, prefix: address.prefix, limit })
    }

    fn call(&self, method: &str, request: Value) -> Result<Value, Trouble> {
        self.gateway.call(method, &request, self.limit)
    }

    /// The range of all keys with the prefix, which ends with the byte before `0`.
    fn everything(&self) -> Value {
        let end = format!("{}0", &self.prefix[..self.prefix.len() - 1]);
        json!({"key": STANDARD.encode(&self.prefix), "range_end": STANDARD.encode(end)})
    }

    fn pair(&self, pair: &Value) -> Option<Pair> {
        let bytes = |field: &str| STANDARD.decode(pair[field].as_str().unwrap_or_default()).ok();
        let key = String::from_utf8(bytes("key")?).ok()?.strip_prefix(&self.prefix)?.to_owned();
        let (lease, modified) = (number(&pair["lease"]), number(&pair["mod_revision"]));
        Some(Pair { key, value: bytes("value")?, lease, modified })
    }
}

/// The gateway writes 64-bit numbers as strings, and leaves out zeros.
fn number(value: &Value) -> i64 {
    value.as_str().and_then(|text| text.parse().ok()).or(value.as_i64()).unwrap_or(0)
}

fn term(answer: &Value) -> u64 {
    number(&answer["header"]["raft_term"]) as u64
}

impl Registry for Etcd {
    fn grant(&self, seconds: u64) -> Result<i64, Trouble> {
        match number(&self.call("lease/grant", json!({"TTL": seconds}))?["ID"]) {
            0 => Err("the server at the --etcd address granted no lease; is it etcd?".into()),
            lease => Ok(lease),
        }
    }

    fn renew(&self, lease: i64) -> Result<Option<Renewal>, Trouble> {
        let answer = self.call("lease/keepalive", json!({"ID": lease.to_string()}))?;
        let seconds = u32::try_from(number(&answer["TTL"])).ok().filter(|&seconds| seconds > 0);
        Ok(seconds.map(|it| Renewal { time: Duration::from_secs(it.into()), term: term(&answer) }))
    }

    fn revoke(&self, lease: i64) -> Result<(), Trouble> {
        self.call("lease/revoke", json!({"ID": lease.to_string()})).map(drop)
    }

    fn read(&self, known: i64) -> Result<Reading, Trouble> {
        let revision = |answer: &Value| number(&answer["header"]["revision"]);
        let answer = self.call("kv/range", json!({"key": STANDARD.encode(&self.prefix)}))?;
        if revision(&answer) == known {
            return Ok(Reading { revision: known, term: term(&answer), pairs: None });
        }
        let answer = self.call("kv/range", self.everything())?;
        let pairs = answer["kvs"].as_array().into_iter().flatten().filter_map(|it| self.pair(it));
        Ok(Reading {
            revision: revision(&answer),
            term: term(&answer),
            pairs: Some(pairs.collect()),
        })
    }

    fn swap(&self, key: &str, modified: i64, new: Option<(&[u8], i64)>) -> Result<(), Trouble> {
        let key = STANDARD.encode(format!("{}{key}", self.prefix));
        let change = match new {
            Some((value, lease)) => json!({"request_put": {
                "key": key, "value": STANDARD.encode(value), "lease": lease.to_string(),
            }}),
            None => json!({"request_delete_range": {"key": key}}),
        };
        let unchanged = json!({
            "key": key, "target": "MOD", "result": "EQUAL", "mod_revision": modified.to_string(),
        });
        self.call("kv/txn", json!({"compare": [unchanged], "success": [change]})).map(drop)
    }

    /// A watch whose revision has been compacted is cancelled. The remedy is the same as for an
    /// event: read all keys, and watch from the revision of that.
    fn watch(&self, revision: i64) -> Result<bool, Trouble> {
        let mut request = self.everything();
        request["start_revision"] = (revision + 1).to_string().into();
        let request = json!({"create_request": request});
        let is_news = |message: &Value| message["events"].is_array() || message["canceled"] == true;
        match self.gateway.listen("watch", &request, WATCH, is_news)? {
            Some(it) if it["canceled"] == true && number(&it["compact_revision"]) == 0 => {
                Err(format!("etcd cancelled the watch: {}", it["cancel_reason"]))
            }
            message => Ok(message.is_some()),
        }
    }
}
