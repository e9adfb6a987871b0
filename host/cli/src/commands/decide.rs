use std::path::{Path, PathBuf};

use anyhow::ensure;
use arpeggio_engine::{
    BodyError, Decision, Lenient, Loader, Network, Report,
    model::{Arrival, Grant, Question, Request, Switches},
};
use arpeggio_text::{Text, one_line};
use clap::ValueHint;

use crate::{
    config::Config,
    output::{self, Output, Status},
    source,
};

const EXAMPLES: &str = "\
Examples:
  arpeggio decide --session create.json                      the default flow's ARP
  arpeggio decide --session create.json --service call.json  a call on that session
  arpeggio decide --session create.json --update update.json a UE's own request";

/// Make one decision from real 3GPP bodies
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The SMF's SmPolicyContextData (N7 create)
    #[arg(long, value_name = "FILE")]
    session: PathBuf,

    /// Decide this AppSessionContext (N5 create) on the session
    #[arg(long, value_name = "FILE")]
    service: Option<PathBuf>,

    /// Decide this SmPolicyUpdateContextData (N7 update) of the session
    #[arg(long, value_name = "FILE", conflicts_with = "service")]
    update: Option<PathBuf>,

    #[arg(help = source::POLICY_HELP, long, value_hint = ValueHint::AnyPath)]
    policy: Option<PathBuf>,

    #[arg(help = source::SETTINGS_HELP, long, value_name = "FILE")]
    settings: Option<PathBuf>,

    /// Turn on one of the policy's switches, such as `disaster`; may be repeated
    #[arg(long = "switch", value_name = "NAME")]
    switches: Vec<String>,

    /// The request's time, in seconds since 1970 [default: now]
    #[arg(long, value_name = "SECONDS")]
    time: Option<u64>,

    /// The request's 3gpp-Sbi-Message-Priority
    #[arg(long, value_name = "0-31", default_value_t = Arrival::DEFAULT_MESSAGE_PRIORITY)]
    #[arg(value_parser = clap::value_parser!(u8).range(..=31))]
    message_priority: u8,

    /// Decide as for a session or service that was granted before
    #[arg(long)]
    established: bool,

    /// Decide a service as if its subscriber was in an emergency call this long ago
    #[arg(long, value_name = "SECONDS", requires = "service")]
    since_emergency_call: Option<u32>,
}

pub(crate) fn run(args: Args, config: &Config, output: Output) -> anyhow::Result<Status> {
    let loader = Loader::new(config.engine())?;
    let request = request(&args, &loader.config().network, output)?;
    let candidate = source::read(args.policy.as_deref(), args.settings.as_deref(), config)?;
    let policy = source::load(&candidate, &loader)?;
    for switch in request.switches.iter() {
        ensure!(
            policy.info().switches.contains(switch),
            "{candidate} has no switch `{switch}`; `arpeggio inspect` lists its switches"
        );
    }

    let decision = policy.decide(&request);
    let report = Report::new(&request, &decision);
    output.print(&report, describe(&request, &decision, report.status(), &candidate.settings_name()))
}

fn request(args: &Args, network: &Network, output: Output) -> anyhow::Result<Request> {
    let mut session = body(&args.session, output, |json| network.read_session(json))?;
    let question = match (&args.service, &args.update) {
        (Some(path), _) => {
            Question::Service(body(path, output, |json| network.read_service(&session, json))?)
        }
        (_, Some(path)) => body(path, output, |json| network.read_update(&mut session, json))?,
        (None, None) => Question::Session,
    };
    let redecides_session = args.update.is_some() && question == Question::Session;
    let arrival = args.time.map_or_else(Arrival::now, Arrival::at);
    let mut arrival = arrival
        .with_message_priority(args.message_priority)
        .with_established(args.established || redecides_session);
    arrival.since_emergency_call = args.since_emergency_call;
    Ok(Request::new(session, question).with_arrival(arrival).with_switches(Switches::new(&args.switches)?))
}

fn body<T>(
    path: &Path,
    output: Output,
    read: impl FnOnce(&[u8]) -> Result<Lenient<T>, BodyError>,
) -> anyhow::Result<T> {
    let text = Text::read(path)?;
    let body = read(text.as_str().as_bytes()).map_err(|error| text.error(error))?;
    for flaw in body.ignored {
        output.warn(text.error(format_args!("{flaw}; ignored, since this is an emergency")));
    }
    Ok(body.value)
}

fn describe(request: &Request, decision: &Decision<Grant>, status: u16, settings: &str) -> String {
    let mut rows = Vec::new();
    let mut row = |label: &str, value: String| rows.push((one_line(label, 40), value));
    match (&decision.verdict, &request.question) {
        (Ok(Grant::Service(grant)), Question::Service(service)) => {
            for (media, grant) in service.media.iter().zip(&grant.media) {
                let charge = if grant.free_of_charge { ", free of charge" } else { "" };
                let five_qi = grant.five_qi.map(|five_qi| format!(", 5QI {five_qi}")).unwrap_or_default();
                row(
                    &format!("media {} {}", media.number, media.media_type),
                    format!("{}{charge}{five_qi}", grant.arp),
                );
            }
            if grant.disclose_identities {
                let session = &request.session;
                let known = [&session.supi, &session.gpsi, &session.pei].into_iter().flatten();
                let known: Vec<_> = known.map(|identity| one_line(identity, 80)).collect();
                row("identities", if known.is_empty() { "none known".into() } else { known.join(", ") });
            }
        }
        (Ok(grant), question) => {
            let flow = if *question == Question::Session { "default flow" } else { "requested flow" };
            grant.arps().iter().for_each(|arp| row(flow, arp.to_string()));
        }
        (Err(rejection), _) => {
            rejection.retry_after.iter().for_each(|seconds| row("retry after", format!("{seconds} s")));
        }
    }
    row("reason", decision.reason.to_string());
    let because =
        decision.decided_by.problem().map(|problem| format!(", because {problem}")).unwrap_or_default();
    row("decided by", format!("{}{because}", decision.decided_by.name()));
    row("policy", format!("{}, with {}", decision.policy, settings));

    let verdict = decision.verdict.as_ref().map_or_else(|rejection| rejection.cause.as_ref(), |_| "granted");
    format!("{status} {verdict}{}", output::rows(&rows))
}
