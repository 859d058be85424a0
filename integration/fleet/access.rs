//! Passwords, ACL users and TLS.

use std::fs;

use tempfile::TempDir;

use super::*;

tests![
    the_least_acl_of_the_manual_is_enough_and_needs_every_command,
    a_refused_password_shows_in_no_output_and_a_reload_mends_it,
    a_server_that_quotes_the_password_is_not_quoted,
    tls_works_and_a_certificate_of_another_authority_does_not,
];

pub const PASSWORD: &str = "s3cr3t-hunter2";

/// A folder with a password file and a certificate for 127.0.0.1, which is its own authority.
pub struct Secrets(TempDir);

impl Secrets {
    pub fn new() -> Self {
        let secrets = Self(TempDir::new().unwrap());
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        secrets.write("password", &format!("{PASSWORD}\n"));
        secrets.write("cert", &made.cert.pem());
        secrets.write("key", &made.signing_key.serialize_pem());
        secrets
    }

    fn write(&self, file: &str, text: &str) {
        fs::write(self.0.path().join(file), text).unwrap();
    }

    pub fn password_key(&self) -> String {
        format!("shared-cache-password-file = '{}/password'\n", self.0.path().display())
    }

    pub fn ca_key(&self) -> String {
        format!("shared-cache-tls-ca = '{}/cert'\n", self.0.path().display())
    }

    /// The lines with which a server takes TLS at `port`.
    pub fn tls(&self, port: u16) -> String {
        let path = self.0.path().display();
        format!(
            "tls-port {port}\ntls-cert-file {path}/cert\ntls-key-file {path}/key\n\
             tls-ca-cert-file {path}/cert\ntls-auth-clients no\n"
        )
    }
}

/// The `user` line of the manual, with `more` commands.
pub fn least_acl(more: &str) -> String {
    let manual = fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/fleet.md")).unwrap();
    let line = manual.lines().find(|line| line.starts_with("user holdfast ")).unwrap();
    assert!(more.split(' ').all(|command| manual.contains(&command.replace('|', "\\|"))));
    format!("{} {more}\n", line.replace("PASSWORD", PASSWORD))
}

fn the_least_acl_of_the_manual_is_enough_and_needs_every_command() {
    let (acl, secrets) = (least_acl(""), Secrets::new());
    let start = |acl: &str| {
        let redis = Redis::start(acl);
        let url = redis.url().replace("//", "//holdfast@");
        (Veteran::start(&format!("shared-cache = '{url}'\n{}", secrets.password_key())), redis)
    };
    let (veteran, redis) = start(&acl);
    veteran.share(WEB);
    veteran.assert_newcomer_gets(WEB);
    assert_eq!(redis.run::<Vec<::redis::Value>>("ACL LOG"), []);

    for command in acl.split_whitespace().filter(|word| word.starts_with('+')) {
        let (veteran, _redis) = start(&format!("{} {}", acl.trim(), command.replace('+', "-")));
        veteran.holdfast.ask(WEB, A);
        wait_for_state(&veteran.holdfast, "rejecting");
    }
}

fn a_refused_password_shows_in_no_output_and_a_reload_mends_it() {
    let (redis, secrets) = (Redis::start("requirepass right"), Secrets::new());
    let without = Veteran::start(&redis.key());
    wait_for_error(&without.holdfast, "wants a password");

    let veteran = Veteran::start(&(redis.key() + &secrets.password_key() + "log-level = 'trace'"));
    assert_eq!(veteran.holdfast.ask(WEB, A).data(), [ADDRESS]);
    wait_for_error(&veteran.holdfast, "refuses the user name or the password");
    assert_password_is_in_no_output(&veteran.holdfast);

    secrets.write("password", "right");
    veteran.holdfast.run("reload").success();
    veteran.holdfast.wait_for_metric("shared_cache_writes_total result=sent", 1);

    secrets.write("password", "");
    for command in ["check", "reload"] {
        assert!(veteran.holdfast.run(command).failure().contains("the file is empty"));
    }
    veteran.share("db.service.consul");
}

fn a_server_that_quotes_the_password_is_not_quoted() {
    let (redis, secrets) = (Redis::start("rename-command AUTH ''"), Secrets::new());
    let quoted = redis.try_run::<()>(&format!("AUTH {PASSWORD}")).unwrap_err();
    assert!(quoted.to_string().contains(PASSWORD));
    let veteran = Veteran::start(&(redis.key() + &secrets.password_key()));
    wait_for_state(&veteran.holdfast, "down");
    assert_password_is_in_no_output(&veteran.holdfast);
}

#[track_caller]
fn assert_password_is_in_no_output(holdfast: &Holdfast) {
    holdfast.wait_for_log("the shared cache is down");
    let commands = ["check", "status", "status --json", "reload", "explain web.service.consul"];
    let outputs = commands.map(|command| holdfast.run(command));
    let metrics = http::get(holdfast.setup.metrics, "/metrics").unwrap();
    let everything = format!("{outputs:?} {metrics:?} {}", holdfast.log());
    assert!(!everything.contains(PASSWORD), "{everything}");
}

fn tls_works_and_a_certificate_of_another_authority_does_not() {
    let (secrets, port) = (Secrets::new(), free_port());
    let _redis = Redis::start(&secrets.tls(port));
    let address = format!("shared-cache = 'rediss://127.0.0.1:{port}'\n");
    let veteran = Veteran::start(&(address.clone() + &secrets.ca_key()));
    veteran.share(WEB);
    veteran.assert_newcomer_gets(WEB);

    let other = Secrets::new();
    wait_for_error(&Veteran::start(&(address + &other.ca_key())).holdfast, "certificate");
}
