//! One request and its answer, on a stream of HTTP/2.

use std::{
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use arpeggio_pcf::{MAX_BODY, Message, ProblemDetails, Reply};
use h2::{RecvStream, server::SendResponse};
use hyper::{
    Method, Request, Response, StatusCode,
    body::Bytes,
    header::{CONTENT_LENGTH, HeaderValue},
    http::request::Parts,
};

use crate::{common::now, outbound::PRIORITY};

const BODY_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Exchange {
    pub(super) head: Parts,
    /// As much as has come.
    pub(super) body: Bytes,
    stream: RecvStream,
    respond: SendResponse<Bytes>,
}

impl Exchange {
    pub(super) fn new((request, respond): (Request<RecvStream>, SendResponse<Bytes>)) -> Self {
        let (head, stream) = request.into_parts();
        Self { head, body: Bytes::new(), stream, respond }
    }

    /// How reading the body has ended, unless more is to come. It has nearly always come with the head.
    pub(super) fn try_read(&mut self) -> Option<Result<(), ProblemDetails>> {
        let Poll::Ready(read) = self.poll_read(&mut Context::from_waker(Waker::noop())) else { return None };
        Some(read)
    }

    pub(super) async fn read(&mut self) -> Result<(), ProblemDetails> {
        let read =
            tokio::time::timeout(BODY_TIMEOUT, std::future::poll_fn(|context| self.poll_read(context)));
        read.await.unwrap_or_else(|_| Err(ProblemDetails::new(408, "", "the body did not arrive in time")))
    }

    fn poll_read(&mut self, context: &mut Context) -> Poll<Result<(), ProblemDetails>> {
        let too_large = || ProblemDetails::new(413, "", format!("a body may have {MAX_BODY} bytes at most"));
        let stated =
            self.head.headers.get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
        if stated.is_some_and(|length: usize| length > MAX_BODY) {
            return Poll::Ready(Err(too_large()));
        }
        while let Some(part) = ready!(self.stream.poll_data(context)) {
            let part =
                part.map_err(|_| ProblemDetails::new(400, "INVALID_MSG_FORMAT", "the body was cut off"))?;
            // It fails only for more than was received.
            let _ = self.stream.flow_control().release_capacity(part.len());
            if self.body.len() + part.len() > MAX_BODY {
                return Poll::Ready(Err(too_large()));
            } else if self.body.is_empty() {
                self.body = part;
            } else {
                let mut whole = Vec::from(std::mem::take(&mut self.body));
                whole.extend_from_slice(&part);
                self.body = whole.into();
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Whether the peer has given up on it.
    pub(super) fn is_cancelled(&mut self) -> bool {
        self.respond.poll_reset(&mut Context::from_waker(Waker::noop())).is_ready()
    }

    pub(super) fn message<'a>(&'a self, api_root: &'a str) -> Message<'a> {
        let mut message = Message::new(self.head.method.as_str(), self.head.uri.path(), &self.body);
        for (name, value) in &self.head.headers {
            let field = match name.as_str() {
                "content-type" => &mut message.content_type,
                PRIORITY => &mut message.priority,
                "3gpp-sbi-origination-timestamp" => &mut message.origination_timestamp,
                "user-agent" => &mut message.user_agent,
                _ => continue,
            };
            // A value that is not text is still there, and wrong.
            field.get_or_insert_with(|| value.to_str().unwrap_or("?"));
        }
        (message.api_root, message.time) = (api_root, now());
        message
    }

    /// If the peer has gone, there is nobody to tell.
    pub(super) fn answer(mut self, response: Response<Bytes>) {
        let (mut head, body) = response.into_parts();
        if !body.is_empty() {
            head.headers.insert(CONTENT_LENGTH, body.len().into());
        }
        let has_body = !body.is_empty() && self.head.method != Method::HEAD;
        if let Ok(mut stream) = self.respond.send_response(Response::from_parts(head, ()), !has_body)
            && has_body
        {
            let _ = stream.send_data(body, true);
        }
    }
}

pub(crate) fn response(reply: Reply) -> Response<Bytes> {
    let mut response = Response::new(reply.body.into());
    *response.status_mut() = StatusCode::from_u16(reply.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    for (name, value) in reply.headers {
        let value = match value.as_str() {
            "application/json" => Ok(HeaderValue::from_static("application/json")),
            _ => HeaderValue::try_from(value),
        };
        value.into_iter().for_each(|value| drop(response.headers_mut().insert(name, value)));
    }
    response
}
