//! Checking the disk, and the battery.

use std::time::Duration;

use super::Client;
use crate::api::{HolderCheck, PowerReading, Result, Runtime, Verified, VerifyRequest};

impl Client {
    /// Reads back all that the device keeps. What is damaged or missing stops counting and is made
    /// again; this waits up to `wait` for that.
    pub async fn verify(&self, wait: Duration) -> Result<Verified> {
        self.call("/v1/verify", &VerifyRequest { wait_s: wait.into() }).await
    }

    /// Has each other device prove that it keeps what it has signed for. What one cannot prove
    /// stops counting and is made again.
    pub async fn verify_holders(&self) -> Result<Vec<HolderCheck>> {
        self.call("/v1/verify/holders", &()).await
    }

    /// How long the device can run.
    pub async fn battery(&self) -> Result<PowerReading> {
        self.ask("/v1/battery").await
    }

    /// Says how long the device can run, until the agent stops. The default [`Runtime`] leaves it
    /// to the operating system again.
    pub async fn set_battery(&self, runtime: Runtime) -> Result<PowerReading> {
        self.call("/v1/battery", &runtime).await
    }
}
