//! The calls and pages that say how the cluster is.

use std::time::Duration;

use http::StatusCode;
use serde_json::json;
use tokio::time::{Instant, sleep};
use tonic::Status;

use super::{
    Server,
    group::{
        Consistency::{Linearizable, Serializable},
        Group,
    },
    members,
    service::{Unary, unimplemented},
    state::{ETCD_VERSION, RAFT_TERM, member_id},
};
use crate::{
    error,
    proto::{
        AlarmMember, AlarmRequest, AlarmResponse, Member, MemberListRequest, MemberListResponse,
        StatusRequest, StatusResponse, alarm_action, alarm_type,
    },
    store::wire::Summary,
};

/// How long a node that is down is waited for.
const SURVEY_TIME: Duration = Duration::from_millis(500);
const HEALTH_TIME: Duration = Duration::from_secs(1);

impl Unary for MemberListRequest {
    async fn serve(self, server: &Server) -> Result<MemberListResponse, Status> {
        server.members.want();
        let (status, deadline) = (server.survey().await?, Instant::now() + 6 * members::PERIOD);
        loop {
            let summary = server.group.summary(Serializable).await?;
            let members = Vec::from_iter(status.nodes.iter().map(|node| {
                let (address, announced) =
                    (&node.address, summary.members.iter().find(|it| it.name == node.address.name));
                Member {
                    id: member_id(&address.name),
                    name: address.name.clone(),
                    peer_urls: vec![format!("quic://{}:{}", address.host, address.port)],
                    client_urls: announced.map_or_else(Vec::new, |member| member.client_urls.clone()),
                    is_learner: false,
                }
            }));
            // In a new cluster they announce themselves only now.
            let awaits = status
                .nodes
                .iter()
                .zip(&members)
                .any(|(node, it)| node.is_ready && it.client_urls.is_empty());
            if !awaits || Instant::now() >= deadline {
                return Ok(MemberListResponse { header: server.header(0), members });
            }
            sleep(members::PERIOD / 5).await;
        }
    }
}

impl Unary for StatusRequest {
    async fn serve(self, server: &Server) -> Result<StatusResponse, Status> {
        let (status, summary) = tokio::try_join!(server.survey(), server.group.summary(Serializable))?;
        let group = status.groups.first();
        let leader = group.and_then(|group| group.leader.as_deref()).map(member_id);
        let applied = group.and_then(|group| group.applied.get(&server.settings.name).copied());
        let problems = [
            leader.is_none().then(|| error::no_leader().message().into()),
            server.is_full(&summary).then(|| "alarm:NOSPACE".into()),
        ];
        Ok(StatusResponse {
            header: server.header(summary.revision),
            version: ETCD_VERSION.into(),
            db_size: summary.size as i64,
            db_size_in_use: summary.size as i64,
            leader: leader.unwrap_or(0),
            raft_index: group.and_then(|group| group.foremost()).map_or(0, |slot| slot.0),
            raft_applied_index: applied.map_or(0, |slot| slot.0),
            raft_term: RAFT_TERM,
            errors: problems.into_iter().flatten().collect(),
            is_learner: false,
        })
    }
}

/// The one alarm is on for just as long as the store is full, so there is nothing to raise or to disarm.
impl Unary for AlarmRequest {
    async fn serve(self, server: &Server) -> Result<AlarmResponse, Status> {
        if self.action == alarm_action::ACTIVATE {
            return Err(unimplemented("the raising of alarms"));
        }
        let summary = server.group.summary(Linearizable).await?;
        let is_asked =
            self.action == alarm_action::GET && [alarm_type::NONE, alarm_type::NOSPACE].contains(&self.alarm);
        let alarm = AlarmMember { member_id: member_id(&server.settings.name), alarm: alarm_type::NOSPACE };
        let alarms = Vec::from_iter((is_asked && server.is_full(&summary)).then_some(alarm));
        Ok(AlarmResponse { header: server.header(summary.revision), alarms })
    }
}

impl Server {
    /// The status, the type and the text of the page at `path`, if there is one.
    pub(super) async fn page(&self, path: &str, query: &str) -> Option<(StatusCode, &'static str, String)> {
        let status = |is_well: bool| if is_well { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
        Some(match path {
            "/version" => (
                StatusCode::OK,
                "application/json",
                json!({"etcdserver": ETCD_VERSION, "etcdcluster": "3.5.0"}).to_string(),
            ),
            "/health" => {
                let reason = self.ailment(query).await;
                let text =
                    json!({"health": reason.is_none().to_string(), "reason": reason.unwrap_or_default()});
                (status(reason.is_none()), "application/json", text.to_string())
            }
            "/livez" => (StatusCode::OK, "text/plain", "ok\n".into()),
            "/ready" | "/readyz" => {
                let unready =
                    self.node.metrics().await.map_or(Some("the node has stopped".into()), |it| it.unready);
                let unready = unready.or(self.ailment("exclude=NOSPACE").await.map(String::from));
                (status(unready.is_none()), "text/plain", unready.unwrap_or("ok".into()) + "\n")
            }
            "/metrics" => {
                let text = self.node.metrics().await.map(|metrics| metrics.to_prometheus());
                (status(text.is_some()), "text/plain; version=0.0.4", text.unwrap_or_default())
            }
            _ => return None,
        })
    }

    async fn ailment(&self, query: &str) -> Option<&'static str> {
        let has = |option: &str| query.split('&').any(|given| given == option);
        let consistency = if has("serializable=true") { Serializable } else { Linearizable };
        match Group(self.group.0.with_timeout(HEALTH_TIME)).summary(consistency).await {
            Ok(summary) if summary.is_importing => Some("an import has not finished"),
            Ok(summary) => (self.is_full(&summary) && !has("exclude=NOSPACE")).then_some("ALARM NOSPACE"),
            Err(_) => Some("RAFT NO LEADER"),
        }
    }

    fn is_full(&self, summary: &Summary) -> bool {
        summary.size >= self.settings.quota
    }

    async fn survey(&self) -> Result<loggos::Status, Status> {
        self.node.with_timeout(SURVEY_TIME).status().await.map_err(error::of_call)
    }
}
