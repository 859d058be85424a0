//! What is shipped: `make install`, the Debian package, the DaemonSet and the demo.

#[path = "../../examples/demo/story/mod.rs"]
mod demo;

use std::process::Command;

use super::*;

tests![
    make_install_keeps_the_configuration_and_uninstall_undoes_the_rest,
    the_package_holds_a_working_service,
    the_manual_page_covers_every_command,
    bash_completes_commands_and_options,
    the_daemonset_agrees_with_its_configuration,
    the_demo_shows_what_it_says,
];

fn make(target: &str, variable: &str, folder: &Path) {
    let mut make = tool("make");
    // Otherwise the variables of `make test` would reach this one.
    make.env_remove("MAKEFLAGS").current_dir(repository(""));
    make.args([target, "PREFIX=/opt/dns", &format!("BINARY={BINARY}")]);
    run_to_end(make.arg(format!("{variable}={}", folder.display()))).success();
}

fn files(root: &Path) -> Vec<String> {
    let found = run_to_end(tool("find").arg(root).args(["-type", "f", "-printf", "%P\n"]));
    found.success().lines().map(str::to_owned).collect()
}

fn make_install_keeps_the_configuration_and_uninstall_undoes_the_rest() {
    let root = tempfile::tempdir().unwrap();
    let (root, config) = (root.path(), root.path().join("etc/holdfast/holdfast.toml"));
    make("install", "DESTDIR", root);
    run_to_end(Command::new(root.join("opt/dns/bin/holdfast")).arg("check").arg(&config)).success();
    let service = fs::read_to_string(root.join("opt/dns/lib/systemd/system/holdfast.service"));
    assert_contains(&service.unwrap(), ["ExecStart=/opt/dns/bin/", "ExecReload=/opt/dns/bin/"]);

    fs::write(&config, "threads = 1").unwrap();
    make("install", "DESTDIR", root);
    make("uninstall", "DESTDIR", root);
    assert_eq!(files(root), ["etc/holdfast/holdfast.toml"]);
    assert_eq!(fs::read_to_string(config).unwrap(), "threads = 1");
}

fn the_package_holds_a_working_service() {
    let (mut unpack, folder) = (tool("dpkg-deb"), tempfile::tempdir().unwrap());
    make("deb", "CARGO_TARGET_DIR", folder.path());
    let [package, root] = [&files(folder.path())[0], "root"].map(|name| folder.path().join(name));
    run_to_end(unpack.arg("--raw-extract").arg(package).arg(&root)).success();

    let read = |file| fs::read_to_string(root.join(file)).unwrap();
    assert_eq!(read("DEBIAN/conffiles"), "/etc/holdfast/holdfast.toml\n");
    assert_eq!(
        read("usr/lib/systemd/system/holdfast.service"),
        source("conf/systemd/holdfast.service")
    );
    assert_contains(&read("usr/lib/sysusers.d/holdfast.conf"), ["u holdfast"]);
    let mut check = Command::new(root.join("usr/bin/holdfast"));
    let settings = run_to_end(check.arg("check").arg(root.join("etc/holdfast/holdfast.toml")));
    assert_contains(&settings.success(), ["state-file = \"/var/lib/holdfast/"]);
}

fn printed(words: &str) -> String {
    run_to_end(Command::new(BINARY).args(words.split(' '))).success()
}

fn the_manual_page_covers_every_command() {
    let page = tempfile::NamedTempFile::new().unwrap();
    fs::write(&page, printed("man")).unwrap();
    let shown = run_to_end(tool("man").args(["--warnings", "--local-file"]).arg(page.path()));
    assert_eq!(shown.stderr, "");

    let help = printed("--help");
    let listed = help.split("\n\n").find_map(|part| part.strip_prefix("Commands:\n")).unwrap();
    let commands = listed.lines().filter_map(|line| line.split_whitespace().next());
    let headings = commands.filter(|&name| name != "help").map(|name| format!("\n   {name}\n"));
    assert_contains(&shown.success(), headings);
}

fn bash_completes_commands_and_options() {
    let typed = r#"
        COMP_WORDS=(holdfast "$@") COMP_CWORD=$#
        _holdfast holdfast "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
        echo "${COMPREPLY[@]}""#;
    let script = printed("completions bash") + typed;
    for (words, completion) in [("expl", "explain\n"), ("flush --st", "--stale\n")] {
        let bash = run_to_end(tool("bash").args(["-c", &script, "bash"]).args(words.split(' ')));
        assert_eq!(bash.success(), completion);
    }
}

fn the_daemonset_agrees_with_its_configuration() {
    let config = repository("conf/kubernetes/holdfast.toml");
    let mut check = Command::new(BINARY);
    let checked = run_to_end(check.arg("check").arg(config).env_remove("KUBERNETES_SERVICE_HOST"));
    let settings: toml::Table = checked.success().parse().unwrap();
    let split = |value: &toml::Value, at| {
        let (before, after) = value.as_str().unwrap().rsplit_once(at).unwrap();
        (before.to_owned(), after.to_owned())
    };
    let expected = [
        format!("ADDRESS={}\n", split(&settings["listen"][0], ':').0),
        format!("/healthz, port: {} ", split(&settings["metrics-listen"], ':').1),
        format!("mountPath: {} ", split(&settings["state-file"], '/').0),
        format!("holdfast:{}", env!("CARGO_PKG_VERSION")),
    ];
    let files = ["daemonset.yaml", "prepare-node.sh"]
        .map(|file| source(&format!("conf/kubernetes/{file}")));
    assert_contains(&files.concat(), expected);
}

fn the_demo_shows_what_it_says() {
    let mut shown = Vec::new();
    let told = demo::tell(BINARY.as_ref(), &mut shown);
    assert!(told.is_ok(), "{}{told:?}", String::from_utf8_lossy(&shown));
}
