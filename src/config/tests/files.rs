//! Files on disk: their encodings, their size, and the paths in them.

use super::*;
use crate::config::{control_socket, load};

#[test]
fn every_encoding_gives_the_same_settings() {
    let text = repository_text("testdata/config/every-key.toml");
    let settings = |bytes: &[u8]| load(Some(saved(bytes).path()), &[]).unwrap().to_string();
    for bytes in encodings(&text) {
        assert_eq!(settings(&bytes), settings(text.as_bytes()));
    }
}

#[test]
fn relative_paths_start_at_the_files_folder() {
    let file = saved(b"state-file = 'a/cache'\ncontrol-socket = '/b'");
    let server = load(Some(file.path()), &[]).unwrap().server;
    assert_eq!(server.state_file, Some(file.path().with_file_name("a/cache")));
    assert_eq!(server.control_socket.at, Path::new("/b"));
}

#[test]
fn errors_name_the_file() {
    for (bytes, message) in [
        (b"\nthreads = 0".to_vec(), ":2: threads: expected"),
        (vec![b'#'; (1 << 20) + 1], ": the file is larger than 1 MiB"),
        (b"\xff\xfe\0\0#\0\0\0".to_vec(), ": the file is not text in UTF-8 or UTF-16"),
    ] {
        let file = saved(&bytes);
        let error = load(Some(file.path()), &[]).unwrap_err().to_string();
        assert!(error.contains(&format!("{}{message}", file.path().display())), "{error}");
    }
}

#[test]
fn a_named_file_must_exist() {
    let missing = saved(b"").path().to_owned();
    assert!(matches!(load(Some(&missing), &[]), Err(Error::Read { .. })));
}

#[test]
fn the_control_socket_is_found_in_a_broken_file() {
    for broken in ["lisen = 1", "listen = ['unclosed", "x = '''"] {
        let file = saved(format!("{broken}\ncontrol_socket = 'c.sock' # here\n").as_bytes());
        let expected = file.path().with_file_name("c.sock");
        assert_eq!(control_socket(Some(file.path())).unwrap(), [expected]);
    }
}

#[test]
fn a_client_tries_its_own_runtime_folder_and_then_the_systems() {
    let user = Host { runtime_folder: "/run/user/7/holdfast".into(), ..host() };
    let expected =
        ["/run/user/7/holdfast/control.sock", "/run/holdfast/control.sock"].map(Path::new);
    assert_eq!(user.control_sockets(), expected);
    assert_eq!(host().control_sockets(), expected[1..]);
}
