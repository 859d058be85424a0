//! What a run must come across for its silence to mean something.

use strum::VariantArray;

#[derive(Debug, Clone, Copy, PartialEq, VariantArray)]
pub enum Seen {
    Answer,
    Hit,
    Negative,
    ChainAcrossZones,
    StaleChain,
    StaleAfterFailure,
    StaleAfterTimeout,
    StaleInOutage,
    StaleInSlowdown,
    FailureInOutage,
    StaleFromUpstream,
    FreshByWatch,
    Failure,
    AliasLoop,
    WindowEnded,
    FallbackOwed,
    FallbackAcrossDo,
    FallbackAcrossTypes,
    Replacement,
    CrossedReplies,
    Resend,
    RetryAfterHold,
    WatchBreak,
    Flush,
    Eviction,
    Reload,
    Restart,
    Suspend,
}
