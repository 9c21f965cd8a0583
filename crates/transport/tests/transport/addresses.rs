//! Every form of address, and the mistakes that people make in them.

use dafs_transport::{Address, Endpoint, Listener};

fn parts(text: &str) -> (String, Option<String>, String, String) {
    let Address { endpoints, volume, path, query } = text.parse().unwrap();
    let urls = Vec::from_iter(endpoints.iter().map(Endpoint::to_string));
    for (url, endpoint) in urls.iter().zip(&endpoints) {
        assert_eq!(url.parse::<Endpoint>().unwrap(), *endpoint);
    }
    (urls.join(" "), volume, String::from_utf8(path).unwrap(), query)
}

fn check(text: &str, urls: &str, volume: Option<&str>, path: &str, query: &str) {
    assert_eq!(parts(text), (urls.into(), volume.map(Into::into), path.into(), query.into()));
}

#[test]
fn every_form_has_its_meaning() {
    check("h", "dafs://h:7439", None, "", "");
    check("h:1/v", "dafs://h:1", Some("v"), "", "");
    check("dafs://h/?cache=0", "dafs://h:7439", None, "", "cache=0");
    check("RDMA://10.0.0.1:9/v/", "rdma://10.0.0.1:9", Some("v"), "", "");
    check("tcp://[::1]/v/a/b c/?key=/k&x", "tcp://[::1]:7439", Some("v"), "a/b c/", "key=/k&x");
    check("[fe80::1%eth0]:2", "dafs://[fe80::1%eth0]:2", None, "", "");
    check("tcp://a:1,[::2]:2,c/v", "tcp://a:1 tcp://[::2]:2 tcp://c:7439", Some("v"), "", "");
    check("tcp://h/v/why?%20x://?", "tcp://h:7439", Some("v"), "why?%20x://", "");
    check("shm:///no/such/s?volume=v", "shm:///no/such/s", None, "", "volume=v");
}

#[test]
fn a_path_need_not_be_utf8() {
    assert_eq!(Address::from_bytes(b"tcp://h/v/\xff\n").unwrap().path, b"\xff\n");
}

#[test]
fn volume_and_path_follow_a_socket() {
    let dir = tempfile::tempdir().unwrap();
    let url = format!("shm://{}/s", dir.path().display());
    let _listener = Listener::bind(&url.parse().unwrap()).unwrap();
    check(&url, &url, None, "", "");
    check(&format!("{url}/v/a/b"), &url, Some("v"), "a/b", "");
    check(&format!("{url}/a/b?volume=v"), &url, None, "a/b", "volume=v");
}

#[test]
fn a_mistake_is_named() {
    for (text, cause) in [
        ("", "host is missing"),
        ("tcp://", "host is missing"),
        ("tcp://a,", "host is missing"),
        ("/local/path", "host is missing"),
        ("rmda://h", "nearest is rdma://"),
        ("tcp:/h", "two slashes"),
        ("tcp://h:65536", "port"),
        ("tcp://h:", "port"),
        ("tcp://[::1]x", "port"),
        ("tcp://::1", "brackets"),
        ("tcp://[::1", "closing ]"),
        ("tcp://[h]", "not an IPv6"),
        ("tcp://a\nb", "\"a\\nb\" is not a host name"),
        ("tcp://h/\0", "NUL"),
        ("shm://relative", "absolute"),
        (&format!("shm:///{}", "s".repeat(107)), "at most 107"),
    ] {
        let error = text.parse::<Address>().unwrap_err();
        assert!(error.errno == libc::EINVAL && error.message.contains(cause), "{error}");
    }
    for text in ["tcp://a,b", "tcp://h/v", "tcp://h?cache=0"] {
        assert!(text.parse::<Endpoint>().unwrap_err().message.contains("one host"));
    }
}
