//! A service's subscription to events (TS 29.514 4.2.6).

use serde_json::Value;

use crate::session::*;

impl Association {
    /// Takes a subscription that a request has stated, and returns what is known of its events.
    pub(super) fn subscribe(&mut self, id: u64, subscription: EventSubscription) -> Option<Value> {
        let (features, can_ask) = (self.features, self.can_ask_for_location(self.app(id)?));
        let app = self.app_mut(id)?;
        let before = std::mem::replace(&mut app.subscription, subscription).wanted;
        if app.is_doubtful {
            // The SMF is not asked for facts that would be kept back.
            app.subscription.wanted =
                subscription.wanted.only(|row| row.facts.is_empty() || row.event == Event::Release);
        }
        // TS 29.512 4.2.4.9: the SMF reports a location once for each time that it is asked.
        let asks_for_location = can_ask && subscription.wanted.has_access_network_info();
        app.location_request = asks_for_location.then_some(LocationRequest::WithItsRules);
        let mut asked =
            app.subscription.wanted.within(features).rows().filter(|row| row.event != Event::Release);
        if asks_for_location || asked.any(|row| row.asks.is_some() && !before.has(row.event)) {
            app.inquiries = app.inquiries.wrapping_add(1);
        }
        let known = self.known(self.app(id)?, subscription.wanted);
        // TS 29.512 4.2.6.5.1: the id of the whole session is the only one that there will be.
        if known.as_ref().is_some_and(|known| known.get("anChargIds").is_some()) {
            self.app_mut(id)?.subscription.wanted =
                subscription.wanted.only(|row| row.event != Event::Charging);
        }
        known
    }

    /// Makes `rules` those of a service, with what its subscription asks of them.
    pub(super) fn provision_service(&mut self, id: u64, mut rules: Vec<Spec>) {
        let Some(app) = self.app(id) else { return };
        for spec in &mut rules {
            spec.inquiry = app.inquiries;
            // TS 29.512 4.2.6.2.3
            spec.qnc =
                (spec.rates.is_some() && app.subscription.wanted.has(Event::QosNotice)).then_some(true);
        }
        self.provision(|owner| owner.is_app(id), rules);
    }

    pub(super) fn rules_of(&self, id: u64) -> impl Iterator<Item = &Spec> {
        self.rules.iter().map(|rule| &rule.spec).filter(move |spec| spec.owner.is_app(id))
    }
}
