//! Keeping packs alive: custody, bundles, fetching, caching, repair, scrubbing and audits.

pub(crate) mod audit;
pub(crate) mod cache;
pub(crate) mod cold;
pub(crate) mod courier;
pub(crate) mod custody;
pub(crate) mod fetch;
pub(crate) mod prefetch;
pub(crate) mod pushed;
pub(crate) mod safety;
pub(crate) mod scrub;
pub(crate) mod standalone;
pub(crate) mod upkeep;
