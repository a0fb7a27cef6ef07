//! Jobs and the reports on them. The directory keeps their bytes, and does not read them.

use packmule_bundle::{DeviceId, Hash, id_type};

use crate::{
    Editor, NodeId, Record, Version, VersionId, View,
    db::{Tx, encode},
    error::Result,
    log::{Context, Stamp},
    tables::{JOB_NEWS, JOB_REPORTS, JOBS, VERSIONS},
};

id_type!(
    /// One job, the same on every device.
    pub JobId, 16, "job id"
);

impl JobId {
    fn of(stamp: Stamp) -> Self {
        Self(Hash::derive("packmule job id", &[&encode(&stamp)]).prefix())
    }
}

/// A job in the log.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct JobHead {
    /// Its id.
    pub id: JobId,
    /// The device that submitted it.
    pub device: DeviceId,
    /// When, in milliseconds since 1970 by that device's clock.
    pub time: i64,
    /// How many reports there are on it.
    pub reports: u64,
}

pub(crate) fn put_job(tx: &mut Tx, context: &Context, stamp: Stamp, plan: &[u8]) -> Result<()> {
    let (id, known) = (JobId::of(stamp), tx.rows().get(&JOB_NEWS, &JobId::of(stamp))?);
    let time = known.map_or(context.time, |(_, time, _)| time.max(context.time));
    tx.put(&JOB_NEWS, &id, &(context.author.device, time, known.map_or(0, |it| it.2)))?;
    tx.put_max(&JOBS, &id, &plan.to_vec().into())
}

pub(crate) fn put_report(tx: &mut Tx, key: (JobId, Stamp, DeviceId), report: &[u8]) -> Result<()> {
    // An honest report has seen its job, and so comes after it.
    let Some((device, time, reports)) = tx.rows().get(&JOB_NEWS, &key.0)? else { return Ok(()) };
    tx.put(&JOB_NEWS, &key.0, &(device, time, reports + 1))?;
    tx.put_max(&JOB_REPORTS, &key, &report.to_vec().into())
}

impl Editor<'_, '_, '_> {
    /// Adds a job, which the whole team can read.
    pub fn add_job(&mut self, plan: Vec<u8>) -> Result<JobId> {
        self.view().check_in_team()?;
        let id = JobId::of(self.next_stamp()?);
        self.record(Record::Job(plan)).map(|()| id)
    }
}

impl View<'_> {
    /// All jobs, by id.
    pub fn jobs(&self) -> Result<impl Iterator<Item = Result<JobHead>>> {
        let head = |(id, (device, time, reports))| JobHead { id, device, time, reports };
        Ok(self.rows.scan(&JOB_NEWS, &())?.map(move |row| row.map(head)))
    }

    /// What [`Editor::add_job`] was given. It is empty if there is no such job.
    pub fn job_plan(&self, id: JobId) -> Result<Vec<u8>> {
        Ok(self.rows.get(&JOBS, &id)?.unwrap_or_default().into_vec())
    }

    /// The reports on a job with the devices that made them, each after those that it had seen.
    pub fn job_reports(
        &self,
        id: JobId,
    ) -> Result<impl Iterator<Item = Result<(DeviceId, Vec<u8>)>>> {
        let rows = self.rows.scan(&JOB_REPORTS, &id)?;
        Ok(rows.map(|row| row.map(|((_, _, device), report)| (device, report.into_vec()))))
    }

    /// A version of `node` unless it was purged, and whether it was written without the right to.
    /// This needs no key.
    pub fn version_by_id(&self, node: NodeId, id: VersionId) -> Result<Option<(Version, bool)>> {
        for row in self.rows.scan(&VERSIONS, &node)?.rev() {
            let ((_, stamp), row) = row?;
            if VersionId::of(stamp) == id {
                return Ok(self.version_at(node, stamp)?.map(|version| (version, row.shelved)));
            }
        }
        Ok(None)
    }
}
