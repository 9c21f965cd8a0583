use std::fs;

use dafs_proto::Identity;
use dafs_transport::Key;
use tempfile::TempDir;

use super::*;

const CONFIG: &str = "# Café\nlisten = [\"tcp://127.0.0.1:0\"]\nlease = 2.5\nstate_dir = \"state\"\n\n\
                      [volumes]\nzoo = \"b\"\ndata = \"a\"\n";

fn home() -> TempDir {
    let home = TempDir::new().unwrap();
    ["a", "a/inner", "b"].iter().for_each(|dir| fs::create_dir(home.path().join(dir)).unwrap());
    home
}

fn config(home: &TempDir, bytes: impl AsRef<[u8]>) -> Result<Config, ConfigError> {
    fs::write(home.path().join("dafs.toml"), bytes).unwrap();
    Config::load(&home.path().join("dafs.toml"))
}

fn keyring(bytes: impl AsRef<[u8]>) -> Result<Keyring, ConfigError> {
    let home = home();
    fs::write(home.path().join("keys"), bytes).unwrap();
    Keyring::load(&home.path().join("keys"), &[("data".into(), "a".into())])
}

fn key(digit: char) -> String {
    format!("dafs-key-1-{}", digit.to_string().repeat(64))
}

fn as_editors_save(text: &str) -> [Vec<u8>; 6] {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    [
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        windows.into_bytes(),
        text.replace('\n', " \t\u{a0}\n\u{a0} ").into_bytes(),
        text.replace("= \"", "= \" ").into_bytes(),
        text.replace(' ', "\u{a0}").into_bytes(),
    ]
}

#[test]
fn a_config_file_keeps_its_order_and_its_paths_start_beside_it() {
    let home = home();
    let config = config(&home, CONFIG).unwrap();
    let at = |name| home.path().join(name);
    assert_eq!(config.volumes, [("zoo".into(), at("b")), ("data".into(), at("a"))]);
    assert_eq!(config.lease, Duration::from_millis(2500));
    assert_eq!(config.check(), Ok(at("state")));
}

#[test]
fn files_read_the_same_however_they_were_saved() {
    let home = home();
    for bytes in as_editors_save(CONFIG) {
        assert_eq!(config(&home, bytes).unwrap(), config(&home, CONFIG).unwrap());
    }
    for text in [format!("[a]\nkey = \"{}\"\n", key('1')), key('1') + " # mine\n"] {
        for bytes in as_editors_save(&text) {
            assert_eq!(keyring(bytes).unwrap().keys(), [key('1').parse::<Key>().unwrap()]);
        }
    }
}

#[test]
fn a_no_break_space_in_quotes_is_part_of_the_name() {
    let home = home();
    for (written, name) in [("'s\u{a0}\\'", "s\u{a0}\\"), ("\"\\\"\u{a0}'s\"", "\"\u{a0}'s")] {
        let text = format!("state-dir\u{a0}= {written}\u{a0}# mine\nvolumes = \"a\"");
        assert_eq!(config(&home, text).unwrap().check(), Ok(home.path().join(name)));
    }
}

#[test]
fn a_mistake_in_the_config_is_told_with_its_line() {
    let home = home();
    for (text, expected) in [
        ("\n\nlese = 5", "line 3: unknown setting \"lese\"; the nearest is \"lease\""),
        ("[volume]\na = \"a\"", "line 1: unknown setting \"volume\"; the nearest is \"volumes\""),
        ("lease = 0", "line 1: a lease is from 0.1 to 3600 seconds"),
        ("lease = nan", "line 1: a lease is from"),
        ("listen = [\n\"tcp://h\",\n\"tpc://h\"]", "line 3: bad address"),
        ("\nkeys = “k”", "use straight quotes"),
        ("[volumes]\na = \"a\"\nlease = 5", "line 3: move lease above"),
        ("volumes = [\"a\", \"a=b\"]", "two volumes are named \"a\""),
        ("volumes = \"missing\"", "line 1: cannot serve"),
    ] {
        let error = config(&home, text).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
    let error = config(&home, b"[volumes]\n\"caf\xe9\" = \"a\"").unwrap_err().to_string();
    assert!(error.contains("line 2: the text is neither UTF-8"), "{error}");
}

#[test]
fn volumes_may_not_hold_each_other_or_the_state() {
    let home = home();
    let error = |text| config(&home, text).unwrap().check().unwrap_err().to_string();
    assert!(error("state-dir = \"s\"\nvolumes = [\"a/inner\", \"a\"]").contains("overlap"));
    assert!(error("state-dir = \"b/../a/new/s\"\nvolumes = \"a\"").contains("is inside"));
}

#[test]
fn each_key_gets_what_its_table_says_and_no_more() {
    let (one, two) = (key('1'), key('2'));
    let ring = keyring(format!(
        "[guest]\nkey = \"{one}\"\nvolumes = []\nread-only = true\nuid = 7\ngid = 8\ngroups = [9]\n\
         [gateway]\nkey = \"{two}\"\nvolumes = \"data\"\nact-for-others = true\n\
         [bob]\nlocal = true\nuid = 4242\ngid = 1"
    ))
    .unwrap();
    let (guest, gateway) = (ring.of_key(0).unwrap(), ring.of_key(1).unwrap());
    assert!(guest.read_only && !guest.acts_for_others && !guest.allows("data"));
    assert_eq!(guest.identity, Some(Identity { uid: 7, gid: 8, groups: vec![9] }));
    assert!(gateway.acts_for_others && gateway.allows("data") && !gateway.allows("other"));
    assert_eq!(ring.of_local(4242).unwrap().name, "bob");
    assert_eq!(ring.of_local(4243), None);
}

#[test]
fn a_mistake_in_the_keys_is_told_with_its_line_and_without_the_secret() {
    let key = key('a');
    for (text, expected) in [
        (
            format!("[a]\nkey = \"{key}\"\nreadonly = true"),
            "line 3: unknown setting \"readonly\"; the nearest is \"read-only\"",
        ),
        (
            format!("[a]\nkey = \"{key}\"\nvolumes = [\"dta\"]"),
            "line 3: unknown volume \"dta\"; the nearest is \"data\"",
        ),
        (format!("[a]\nkey = \"{key}\"\nuid = 5"), "line 1: \"a\" needs both uid and gid"),
        (format!("[a]\nkey = \"{key}\"\nuid = -1\ngid = 1"), "line 3: \"uid\" must be a number"),
        (
            format!("[a]\nkey = \"{key}\"\n[b]\nkey = \"{key}\""),
            "line 3: \"a\" has this key already",
        ),
        (format!("[a]\nkey = {key}"), "line 2: "),
        (format!("[a]\n{key} = 1"), "line 2: unknown setting"),
        (format!("{key}\n{key}0"), "line 2: not a key"),
        ("# nothing\n".to_owned(), "there is no key"),
    ] {
        let error = keyring(text).unwrap_err().to_string();
        assert!(error.contains(expected) && !error.contains("aaaaaaaa"), "{error}");
    }
}

#[test]
fn the_keys_that_format_1_wrote_are_still_read() {
    let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/keys.toml");
    let ring = Keyring::load(sample.as_ref(), &[("data".into(), "a".into())]).unwrap();
    assert_eq!(*ring.keys()[0].bytes(), std::array::from_fn(|at| at as u8));
    assert!(ring.of_key(0).is_some_and(|permit| permit.name == "backup" && permit.read_only));
}
