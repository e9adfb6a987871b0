//! Format 1 kept queues of notifications. What is in them becomes what the SMF may lack.

use serde::Deserialize;

use crate::{
    delivery::Round,
    session::{AfNotification, Association, BSF, Changes, Class, EventSubscription, Owner},
};

/// The members of a record that format 2 does not have.
#[derive(Deserialize)]
pub(super) struct Queues {
    to_smf: Queue<ToSmf>,
    to_af: Queue<ToAf>,
}

#[derive(Deserialize)]
struct Queue<N> {
    /// Each with its message priority.
    queue: Vec<(N, Option<u8>)>,
}

#[derive(Deserialize)]
enum ToSmf {
    Update(Changes),
    Terminate,
}

#[derive(Deserialize)]
struct ToAf {
    uri: String,
    body: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct AfBody {
    res_uri: Option<String>,
    ev_subs_uri: Option<String>,
}

impl Queues {
    /// `None` for a later format. Within a string, the quotes would be escaped.
    pub(super) fn of(record: &[u8]) -> Result<Option<Self>, serde_json::Error> {
        let is_format_1 = str::from_utf8(record).is_ok_and(|record| record.contains(r#""to_smf":"#));
        is_format_1.then(|| serde_json::from_slice(record)).transpose()
    }

    pub(super) fn move_into(self, association: &mut Association, round: &Round) {
        let emergencies: Vec<u64> =
            association.apps.iter().filter(|app| app.class == Class::Emergency).map(|app| app.id).collect();
        for spec in association.rules.iter_mut().map(|rule| &mut rule.spec).filter(|spec| spec.five_qi == 1) {
            spec.is_vital =
                matches!(spec.owner, Owner::Media { app, side_gate: None, .. } if emergencies.contains(&app));
        }

        for app in &mut association.apps {
            // Release 1 armed no trigger for a subscription. The next one that is stated does.
            app.subscription = EventSubscription::of(app.read().ev_subsc.as_ref());
            app.subscription.wanted = app.subscription.wanted.only(|row| row.trigger.is_none());
        }

        // Release 1 gave up after three tries, and left such a rule to the next patch.
        let mut unsure = association.wanted().rules;
        unsure.retain(|rule| rule.in_doubt);
        association.rules.iter_mut().for_each(|rule| rule.in_doubt = false);
        let unsure = (!unsure.is_empty())
            .then(|| (ToSmf::Update(Changes { added: unsure, ..Changes::default() }), None));
        for (notification, priority) in unsure.into_iter().chain(self.to_smf.queue) {
            association.open_outbox();
            association.outbox.smf.raise_priority(priority);
            match notification {
                ToSmf::Update(changes) => association.outbox.smf.doubt(&changes, round),
                ToSmf::Terminate => association.outbox.smf.terminate(),
            }
        }

        for (ToAf { uri, body }, priority) in self.to_af.queue {
            let AfBody { res_uri, ev_subs_uri } =
                serde_json::from_str(&body).unwrap_or(AfBody { res_uri: None, ev_subs_uri: None });
            let is_termination = res_uri.is_some();
            let service = res_uri.or(ev_subs_uri).unwrap_or_default();
            let app = service.rsplit('/').find_map(|segment| segment.parse().ok()).unwrap_or(BSF - 1);
            let (emergency, since) = (emergencies.contains(&app), round.seconds());
            association.outbox.af.push(AfNotification {
                app,
                uri,
                body,
                priority,
                emergency,
                is_termination,
                since,
                ..AfNotification::default()
            });
        }
    }
}
