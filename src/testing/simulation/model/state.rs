//! What the model knows at one point of a history.

use std::collections::BTreeMap;
use std::time::Duration;

use super::chain::Question;
use super::facts::Facts;
use super::moment::Moment;
use super::traffic::Traffic;
use crate::base::counters::Tally;
use crate::cache::Selector;
use crate::testing::simulation::seen::Seen;
use crate::testing::simulation::universe::Settings;

pub struct Model<'a> {
    pub seen: &'a Tally<Seen>,
    pub now: Moment,
    pub settings: &'a Settings,
    pub later_settings: std::slice::Iter<'a, Settings>,
    pub facts: Facts,
    pub traffic: Traffic,
    /// Those that have no reply yet.
    pub clients: BTreeMap<u16, Client>,
    pub flushes: Vec<(Moment, &'a Selector)>,
    /// A refresh that takes less than this is in time under every setting of the history.
    pub least_timeout: Duration,
}

pub struct Client {
    pub question: Question,
    pub arrived: Moment,
    /// The end of its client timeout, for as long as the resolver surely has a whole chain for it.
    pub deadline: Option<Duration>,
    /// That chain was fresh when it asked.
    pub owed_hit: bool,
}
