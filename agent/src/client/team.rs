//! The team, and this device's place in it. A user is a name, a GUID or the unique start of one,
//! and likewise a device.

use super::Client;
use crate::api::{
    Device, FormatLevel, GuardiansRequest, Invitation, Invite, JoinRequest, Member, Membership,
    OpenInvitation, Plan, PlanRequest, ReleaseRequest, Released, Result, RetireRequest,
    RevokeRequest, Role, RoleRequest, Status, Storage, UpgradeRequest, UserRequest,
};

impl Client {
    /// Whether the data is safe, and what is waiting for whom.
    pub async fn status(&self) -> Result<Status> {
        self.ask("/v1/status").await
    }

    /// Which code and holders `size` bytes would get now.
    pub async fn plan(&self, size: u64, storage: Storage) -> Result<Plan> {
        self.call("/v1/plan", &PlanRequest { size, storage }).await
    }

    /// Makes an invitation. It takes an admin.
    pub async fn invite(&self, invite: &Invite) -> Result<Invitation> {
        self.call("/v1/invite", invite).await
    }

    /// The invitations that can still be used.
    pub async fn invitations(&self) -> Result<Vec<OpenInvitation>> {
        self.ask("/v1/invitations").await
    }

    /// Ends the invitation whose id starts with `id`. It takes an admin.
    pub async fn revoke_invitation(&self, id: &str) -> Result<OpenInvitation> {
        self.call("/v1/invitations/revoke", &RevokeRequest { id: id.into() }).await
    }

    /// Has a device that was turned away, or whose user was removed, apply with another `token`.
    pub async fn join_again(&self, token: &str) -> Result<Device> {
        self.call("/v1/join", &JoinRequest { token: token.to_owned().into() }).await
    }

    /// This device's place in the team. It is in [`status`](Self::status) too, which takes longer.
    pub async fn membership(&self) -> Result<Membership> {
        self.ask("/v1/membership").await
    }

    /// Promotes or demotes a user. It takes an admin.
    pub async fn set_role(&self, user: &str, role: Role) -> Result<Member> {
        self.call("/v1/members/role", &RoleRequest { user: user.into(), role }).await
    }

    /// Gives an unconfirmed user the role that they were invited to. It takes an admin.
    pub async fn confirm_member(&self, user: &str) -> Result<Member> {
        self.call("/v1/members/confirm", &UserRequest { user: user.into() }).await
    }

    /// The team's users, removed ones too.
    pub async fn members(&self) -> Result<Vec<Member>> {
        self.ask("/v1/members").await
    }

    /// Takes a user and all their devices out of the team. It takes an admin.
    pub async fn remove_member(&self, user: &str) -> Result<Member> {
        self.call("/v1/members/remove", &UserRequest { user: user.into() }).await
    }

    /// The team's devices, retired ones too.
    pub async fn devices(&self) -> Result<Vec<Device>> {
        self.ask("/v1/devices").await
    }

    /// One of them.
    pub async fn device(&self, device: &str) -> Result<Device> {
        self.call("/v1/devices/find", &RetireRequest { device: device.into(), phrase: None }).await
    }

    /// Takes a device out of the team. With its user's `phrase`, that user also moves to a new
    /// decryption key; without, it takes an admin.
    pub async fn retire_device(&self, device: &str, phrase: Option<&str>) -> Result<Device> {
        let phrase = phrase.map(|phrase| phrase.to_owned().into());
        self.call("/v1/devices/retire", &RetireRequest { device: device.into(), phrase }).await
    }

    /// The team's format level, and the devices that hold it back.
    pub async fn format_level(&self) -> Result<FormatLevel> {
        self.call("/v1/upgrade", &UpgradeRequest { force: false }).await
    }

    /// Raises the team's format level without waiting for any device. It takes an admin.
    pub async fn raise_format_level(&self) -> Result<FormatLevel> {
        self.call("/v1/upgrade", &UpgradeRequest { force: true }).await
    }

    /// Splits the user's recovery secret among `users`, of whom `threshold` can restore it.
    pub async fn set_guardians(
        &self,
        phrase: &str,
        threshold: u8,
        users: &[String],
    ) -> Result<Member> {
        let request =
            GuardiansRequest { phrase: phrase.to_owned().into(), threshold, users: users.into() };
        self.call("/v1/guardians/set", &request).await
    }

    /// Hands back this user's share of the secret of `user`, for the device that showed `code`.
    pub async fn release_share(&self, user: &str, code: &str) -> Result<Released> {
        let request = ReleaseRequest { user: user.into(), code: code.into() };
        self.call("/v1/guardians/release", &request).await
    }
}
