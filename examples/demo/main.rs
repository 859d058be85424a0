//! `make demo` takes the real resolver through an outage and a wipe of a stand-in registry.
//! `make run` uses that registry alone, in the place of a Consul agent.

mod story;

use anyhow::bail;

fn main() -> anyhow::Result<()> {
    match &Vec::from_iter(std::env::args().skip(1))[..] {
        [binary] => story::tell(binary.as_ref(), &mut std::io::stdout()),
        [flag, port] if flag == "--registry" => {
            story::registry::Registry::start(port.parse()?)?;
            loop {
                std::thread::park();
            }
        }
        _ => bail!("usage: demo PATH-TO-HOLDFAST, or demo --registry PORT"),
    }
}
