use super::read::{Action, Request};
use crate::{
    Decide, Message, Pcf, ProblemDetails, Reply, delivery::Round, n7, session::Association, table::Entry,
};

impl<D: Decide> Pcf<D> {
    /// Reads a message and carries it out.
    pub fn handle(&self, message: &Message) -> Reply {
        self.read(message).map_or_else(Reply::from, |request| self.carry_out(request))
    }

    /// Carries out a request that [`Pcf::read`] gave. What is refused changes nothing.
    pub fn carry_out(&self, request: Request) -> Reply {
        let Request { action, request_context, ignored, .. } = request;
        self.expire(request_context.arrival.time);
        let round = self.round(request_context.arrival.time, true);
        let mut reply = match action {
            Action::CreateSmPolicy(create) => {
                self.create_sm_policy(*create, &request_context, &round).unwrap_or_else(Reply::from)
            }
            Action::GetSmPolicy(entry) => live(&mut entry.lock())
                .map_or_else(Reply::from, |association| self.get_sm_policy(association)),
            Action::UpdateSmPolicy(entry, update) => {
                self.update_sm_policy(&entry, *update, &request_context, &round)
            }
            Action::DeleteSmPolicy(entry, delete) => self.on_entry(&entry, &round, |association| {
                live(association)?.delete(&delete, &request_context);
                Ok(Reply::empty(204))
            }),
            Action::CreateAppSession(entry, create) => self.on_entry(&entry, &round, |association| {
                self.create_app_session(association, *create, &request_context)
            }),
            Action::GetAppSession(entry, id) => entry.lock().get_app_session(id).unwrap_or_else(Reply::from),
            Action::OnAppSession(entry, id, action) => self.on_entry(&entry, &round, |association| {
                self.on_app_session(association, id, action, &request_context)
            }),
            Action::RestorePcscf(entry) => {
                self.on_entry(&entry, &round, |association| association.restore_pcscf(&request_context))
            }
        };
        if self.post.pace.is_none() {
            let retries = std::iter::from_fn(|| self.next_due(request_context.arrival.time, false)).take(2);
            reply.callbacks.extend(retries.flat_map(|effects| effects.callbacks));
        }
        reply.ignored.extend(ignored);
        reply
    }

    fn on_entry(
        &self,
        entry: &Entry,
        round: &Round,
        procedure: impl FnOnce(&mut Association) -> Result<Reply, ProblemDetails>,
    ) -> Reply {
        let answer = |association: &mut Association| procedure(association).unwrap_or_else(Reply::from);
        let (reply, effects) = self.change(entry, round, answer, |reply| reply.status < 300);
        self.remember_caller(entry);
        reply.causing(effects)
    }
}

fn live(association: &mut Association) -> Result<&mut Association, ProblemDetails> {
    if association.ended.is_none() { Ok(association) } else { Err(n7::not_found()) }
}
