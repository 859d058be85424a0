//! What must hold of the reader of the shared cache's values.

use crate::base::clock::Time;
use crate::fleet::ServerTime;
use crate::fleet::value::{self, MAGIC, MAX_ITEMS};
use crate::wire::{Name, Rcode};

/// Those of the value in `testdata/shared-cache`, which is the fuzzer's seed.
const KEY: &str = "holdfast:{holdfast}:1:consul.:web.service.consul.";
const NOW: (ServerTime, Time) = (ServerTime(1_800_000_010_000_000), Time(500_000_000));

/// Any value is ignored, or gives answers for its own name that are not dated after now.
pub fn shared_value(value: &[u8]) {
    let name: Name = "web.service.consul".parse().expect("it is a name");
    for value in [value, &with_right_checksums(KEY, value)] {
        let items = value::read(KEY, &name, value, NOW);
        assert!(items.len() <= MAX_ITEMS);
        for found in items.into_iter().flatten() {
            assert!(found.confirmed <= NOW.1);
            let Some(answer) = found.answer else { continue };
            assert_eq!((&answer.question.name, answer.question.qtype), (&name, found.qtype));
            assert!(!answer.question.dnssec.checking_disabled());
            assert!(matches!(answer.response.rcode, Rcode::NOERROR | Rcode::NXDOMAIN));
        }
    }
}

/// Without this, nearly every input would stop at the checksum.
pub fn with_right_checksums(key: &str, value: &[u8]) -> Vec<u8> {
    let mut mended = MAGIC.to_vec();
    for item in value::split(value).unwrap_or_default() {
        mended.extend(item.expires.to_be_bytes());
        mended.extend(item.summed);
        mended.extend(value::checksum(key, item.summed).to_be_bytes());
    }
    mended
}
