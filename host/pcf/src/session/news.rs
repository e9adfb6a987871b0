//! Turns what the SMF says into each service's `EventsNotification` (TS 29.514 4.2.5), by the
//! table of events.

use serde_json::{Map, Value, json};

use super::{
    AfNotification, App, Association, Event, Events, Owner, RequestContext, below,
    events::{NET_LOC, Row, Sign},
};

/// Members of the `SmPolicyContextData` as it now stands.
type Facts = Map<String, Value>;

/// What one message of the SMF's has brought.
#[derive(Default)]
pub(crate) struct News<'a> {
    /// The body of an update.
    pub(crate) said: Option<&'a Value>,
    /// What the SMF has been asked for, and will not report.
    pub(crate) unsupported: Option<Unsupported>,
    /// The facts whose value is new, by their names on N7.
    pub(crate) changed: Vec<&'a str>,
    pub(crate) reports: Vec<Report>,
}

/// `NetLocAccessSupport`: what the access network cannot report.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unsupported {
    Anything,
    Location,
    TimeZone,
}

/// An event that has befallen one rule, or without an owner all of them.
pub(crate) struct Report {
    pub(crate) event: Event,
    pub(crate) owner: Option<Owner>,
    /// The array of the notification that it adds to, and its entry there.
    pub(crate) entry: Option<(&'static str, Value)>,
}

/// An `EventsNotification` in the making.
#[derive(Default)]
struct Draft {
    rows: Vec<&'static Row>,
    events: Vec<Value>,
    members: Facts,
}

impl Unsupported {
    pub(crate) fn read(text: &str) -> Option<Self> {
        [Self::Anything, Self::Location, Self::TimeZone]
            .into_iter()
            .find(|it| it.name().eq_ignore_ascii_case(text))
    }

    fn name(self) -> &'static str {
        match self {
            Self::Anything => "ANR_NOT_SUPPORTED",
            Self::Location => "LOC_NOT_SUPPORTED",
            Self::TimeZone => "TZR_NOT_SUPPORTED",
        }
    }

    pub(crate) fn covers(self, event: Event) -> bool {
        match event {
            Event::Location => self != Self::TimeZone,
            Event::TimeZone => self != Self::Location,
            _ => false,
        }
    }
}

impl News<'_> {
    fn has(&self, member: &str) -> bool {
        self.said.and_then(|said| said.get(member)).is_some_and(|value| !value.is_null())
    }

    /// Whether it answers a request for the location. A report that has only the time zone answers
    /// a request for that alone.
    pub(crate) fn answers_location_request(&self) -> bool {
        let is_about_location = self.has("userLocationInfo") || self.has("servingNetwork");
        self.has_trigger("AN_INFO") && (is_about_location || !self.has("ueTimeZone"))
    }

    /// Whether it has this part of the access network information for `app`. One that waits for the
    /// report of `AN_INFO` is not put off with what an update mentions in passing.
    fn has_report(&self, event: Event, app: &App) -> bool {
        let member = if event == Event::Location { "userLocationInfo" } else { "ueTimeZone" };
        if !self.has_trigger("AN_INFO") {
            self.has(member) && app.location_request.is_none()
        } else if event == Event::Location {
            self.answers_location_request()
        } else {
            self.has(member) || !app.subscription.wanted.has(Event::Location)
        }
    }

    pub(crate) fn has_trigger(&self, trigger: &str) -> bool {
        let triggers = self.said.and_then(|said| said.get("repPolicyCtrlReqTriggers")?.as_array());
        triggers.into_iter().flatten().filter_map(Value::as_str).any(|it| it.eq_ignore_ascii_case(trigger))
    }

    pub(crate) fn note(&mut self, event: Event, owner: Option<Owner>, entry: Option<(&'static str, Value)>) {
        self.reports.push(Report { event, owner, entry });
    }

    fn shows(&self, row: &Row, app: &App) -> bool {
        match row.sign {
            _ if self.reports_on(row, app).next().is_some() => true,
            Sign::Change => row.facts.iter().any(|(name, _)| self.changed.contains(name)),
            Sign::Member(name) => self.has(name),
            Sign::Report => self.has_report(row.event, app),
            Sign::Trigger => row.trigger.is_some_and(|trigger| self.has_trigger(trigger)),
            Sign::Rule => false,
        }
    }

    fn reports_on(&self, row: &Row, app: &App) -> impl Iterator<Item = &Report> {
        let (event, id) = (row.event, app.id);
        self.reports
            .iter()
            .filter(move |it| it.event == event && it.owner.is_none_or(|owner| owner.is_app(id)))
    }
}

impl Association {
    /// Has each service told of what it has subscribed to.
    pub(crate) fn pass_on(&mut self, news: &News, request_context: &RequestContext) {
        let mut facts = None;
        for app in &mut self.apps {
            let causes = news.reports.iter().filter(|it| it.owner.is_none_or(|owner| owner.is_app(app.id)));
            let causes = causes.filter(|it| it.event == Event::Release).filter_map(|it| it.entry.as_ref());
            let causes: Vec<Value> = causes.take(8).map(|(_, cause)| cause.clone()).collect();
            if !causes.is_empty() {
                app.release_causes = causes;
            }

            let mut draft = Draft::default();
            for row in app.subscription.wanted.rows().filter(|row| news.shows(row, app)) {
                draft.add(
                    row,
                    app,
                    facts.get_or_insert_with(|| current(&self.context, self.is_location_outdated)),
                    news.reports_on(row, app),
                );
            }
            if let Some(unsupported) = news.unsupported
                && app.location_request.is_some()
            {
                let has_no_location =
                    unsupported.covers(Event::Location) && app.subscription.wanted.has(Event::Location);
                for row in app.subscription.wanted.rows().filter(|row| row.sign == Sign::Report) {
                    if unsupported.covers(row.event) {
                        draft.add_unsupported(row, app, unsupported);
                    } else if has_no_location {
                        // This report is the last, so it has the time zone as far as that is known.
                        draft.add(row, app, &current(&self.context, true), std::iter::empty());
                    }
                }
            }
            let reported: Events = draft.rows.iter().copied().collect();
            // A newer report of nothing but the session's facts outdates one that waits.
            let state = Some(reported).filter(|_| draft.rows.iter().all(|row| row.sign != Sign::Rule));
            let Some(body) = draft.finish(app) else { continue };
            // The time zone alone is no answer to one that has asked for the location too.
            let awaited =
                if app.subscription.wanted.has(Event::Location) { Event::Location } else { Event::TimeZone };
            if reported.has(awaited) {
                app.location_request = None;
            }
            app.subscription.satisfy(reported);
            let request = app.read();
            // Kamailio gives its subscription no address of its own.
            if let Some(uri) = request.ev_subsc.and_then(|it| it.notif_uri).or(request.notif_uri) {
                let notification =
                    AfNotification::new(app, below(&uri, "notify"), body.to_string(), request_context);
                self.outbox.af.push(AfNotification { state, ..notification });
            }
        }
    }

    /// What is known already of these events, for the answer to a service that asks for them. It is
    /// never kept back for an SMF that cannot report anything newer.
    pub(crate) fn known(&self, app: &App, asked: Events) -> Option<Value> {
        let asked = asked.only(|row| !row.facts.is_empty());
        asked.rows().next()?;
        let (facts, mut draft) = (current(&self.context, self.is_location_outdated), Draft::default());
        let can_ask = self.can_ask_for_location(app);
        for row in asked.rows() {
            let entries = match row.event {
                Event::Release => {
                    app.release_causes.iter().map(|it| ("ranNasRelCauses", it.clone())).collect()
                }
                Event::Charging if !app.is_doubtful => {
                    let of_session = facts.get("accNetChId").filter(|it| is_of_session(it));
                    Vec::from_iter(of_session.and_then(charging_id))
                }
                _ => Vec::new(),
            };
            let report = |entry| Report { event: row.event, owner: None, entry: Some(entry) };
            let reports: Vec<Report> = entries.into_iter().map(report).collect();
            if !reports.is_empty() || row.sign != Sign::Rule && facts_of(row, app, &facts).next().is_some() {
                draft.add(row, app, &facts, reports.iter());
            }
            let is_missing = row.facts.first().is_some_and(|(_, name)| !draft.members.contains_key(*name));
            if row.sign == Sign::Report && is_missing && !can_ask {
                let has_location = draft.members.contains_key("ueLoc");
                draft.add_unsupported(
                    row,
                    app,
                    if has_location { Unsupported::TimeZone } else { Unsupported::Anything },
                );
            }
        }
        draft.finish(app)
    }

    /// Whether the SMF can report the UE's location, and `app` may be told it.
    pub(crate) fn can_ask_for_location(&self, app: &App) -> bool {
        self.features.has(NET_LOC) && !app.is_doubtful
    }
}

impl Draft {
    fn add<'a>(
        &mut self,
        row: &'static Row,
        app: &App,
        facts: &Facts,
        reports: impl Iterator<Item = &'a Report>,
    ) {
        self.members.extend(facts_of(row, app, facts));
        let mut event = json!({"event": row.name});
        for Report { owner, entry, .. } in reports {
            let flow = owner.and_then(Owner::component).map(|number| json!({"medCompN": number}));
            flow.iter().for_each(|flow| add_flow(&mut event, flow));
            let Some((name, entry)) = entry else { continue };
            let Value::Array(entries) = self.members.entry(*name).or_insert_with(|| json!([])) else {
                continue;
            };
            let is_alike = |other: &Value| {
                entry.as_object().into_iter().flatten().all(|(name, value)| other.get(name) == Some(value))
            };
            if !entries.iter().any(is_alike) {
                entries.push(entry.clone());
            }
            // A cause has no `flows`.
            let alike = entries.iter_mut().find(|it| is_alike(it)).filter(|_| row.event != Event::Release);
            alike.zip(flow).into_iter().for_each(|(entry, flow)| add_flow(entry, &flow));
        }
        if self.rows.iter().all(|other| other.name != row.name) {
            self.events.push(event);
        }
        self.rows.push(row);
    }

    /// Adds the event of a request for access network information, with the word that none will come.
    fn add_unsupported(&mut self, row: &'static Row, app: &App, unsupported: Unsupported) {
        self.add(row, app, &Facts::new(), std::iter::empty());
        self.members.insert("noNetLocSupp".into(), unsupported.name().into());
    }

    fn finish(mut self, app: &App) -> Option<Value> {
        self.events.first()?;
        self.members.insert("evSubsUri".into(), below(&app.uri, "events-subscription").into());
        self.members.insert("evNotifs".into(), self.events.into());
        Some(self.members.into())
    }
}

/// The facts of a session that may be given as current.
fn current(context: &str, is_location_outdated: bool) -> Facts {
    let mut facts: Facts = serde_json::from_str(context).unwrap_or_default();
    if is_location_outdated {
        facts.remove("userLocationInfo");
        facts.remove("userLocationInfoTime");
    }
    facts
}

/// None for a service that may be bound to another subscriber's session.
fn facts_of<'a>(row: &Row, app: &App, facts: &'a Facts) -> impl Iterator<Item = (String, Value)> + use<'a> {
    let is_stated = |value: &&Value| value.is_object() || value.as_str().is_some_and(|text| !text.is_empty());
    let names = if app.is_doubtful { &[] } else { row.facts };
    names.iter().filter_map(move |&(from, to)| Some((to.into(), facts.get(from).filter(is_stated)?.clone())))
}

fn add_flow(to: &mut Value, flow: &Value) {
    let flows = to.as_object_mut().map(|members| members.entry("flows").or_insert_with(|| json!([])));
    if let Some(Value::Array(flows)) = flows
        && !flows.contains(flow)
    {
        flows.push(flow.clone());
    }
}

/// Whether an `AccNetChId` holds for every rule (TS 29.512 4.2.6.5.1).
pub(crate) fn is_of_session(id: &Value) -> bool {
    id.get("sessionChScope") == Some(&Value::Bool(true))
}

/// An `AccNetChId` as an entry of `anChargIds`.
pub(crate) fn charging_id(id: &Value) -> Option<(&'static str, Value)> {
    let number =
        id.get("accNetChaIdValue").filter(|it| it.is_u64()).map(|it| json!({"accNetChaIdValue": it}));
    let text = || Some(json!({"accNetChargIdString": id.get("accNetChargId")?.as_str()?}));
    Some(("anChargIds", number.or_else(text)?))
}
