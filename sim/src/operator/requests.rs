//! Handing admin requests to the nodes.

use loggos_net::{NodeAddress, wire::AdminRequest};

use crate::{
    env::{Env, Input},
    node::Nodes,
    observer::Observer,
};

/// They bypass the simulated network, and are lost only if their node is down.
pub(super) fn send(
    requests: &[(NodeAddress, AdminRequest)],
    nodes: &Nodes,
    observer: &mut Observer,
    env: &mut Env,
) {
    if requests.iter().any(|(_, request)| matches!(request, AdminRequest::Upgrade(_))) {
        observer.observe_upgrade_request(nodes);
    }
    for (address, request) in requests {
        let node = nodes.find(|node| node.name == address.name);
        env.deliver(nodes[node].thread(address.port - 1), Input::AdminRequest(Box::new(request.clone())));
    }
}

/// Does what an operator's greetings do.
pub(super) fn ask_to_spread(nodes: &Nodes, env: &mut Env) {
    for thread in nodes.indices().flat_map(|node| nodes[node].threads()) {
        env.deliver(thread, Input::Spread);
    }
}
