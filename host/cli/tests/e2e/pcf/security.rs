//! TLS, the hosts that are called back, and clients that only take up room.

use std::{io::Read, net::TcpStream, ops::Range, sync::Arc};

use hyper_util::{client::legacy, rt::TokioExecutor};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};
use serde_json::{Value, json};

use super::{
    harness::*,
    mock::{Mock, PATIENCE, RUNTIME},
    redis::{Redis, free_port, replica_at},
};
use crate::support::{Scratch, arpeggio, has};

struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::CommonName, "test authority");
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    /// A certificate for loopback and its key, in PEM.
    fn issue(&self) -> [String; 2] {
        self.issue_for(2000..4000)
    }

    fn issue_for(&self, years: Range<i32>) -> [String; 2] {
        let (key, mut params) =
            (KeyPair::generate().unwrap(), CertificateParams::new(["127.0.0.1".into()]).unwrap());
        [params.not_before, params.not_after] =
            [years.start, years.end].map(|year| rcgen::date_time_ymd(year, 1, 1));
        [params.signed_by(&key, &self.0).unwrap().pem(), key.serialize_pem()]
    }

    fn identity(&self) -> (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>) {
        let [certificate, key] = self.issue().map(String::into_bytes);
        (
            vec![CertificateDer::from_pem_slice(&certificate).unwrap()],
            PrivateKeyDer::from_pem_slice(&key).unwrap(),
        )
    }

    fn roots(&self) -> Arc<RootCertStore> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        roots.into()
    }

    fn equip(&self, scratch: &Scratch) {
        let [certificate, key] = self.issue();
        for (name, pem) in [("ca.pem", self.0.pem()), ("pcf.pem", certificate), ("pcf.key", key)] {
            scratch.write(name, pem);
        }
    }

    /// A peer with this authority's certificate, which wants one from `clients`.
    fn peer(&self, clients: &Self) -> Mock {
        let verifier =
            WebPkiClientVerifier::builder_with_provider(clients.roots(), provider()).build().unwrap();
        let server =
            ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().unwrap();
        let (chain, key) = self.identity();
        let mut server = server.with_client_cert_verifier(verifier).with_single_cert(chain, key).unwrap();
        server.alpn_protocols = vec![b"h2".into()];
        Mock::start_with(Some(Arc::new(server).into()))
    }

    /// Posts as a client that trusts this authority, with a certificate from `issuer`.
    fn post(&self, issuer: Option<&Self>, pcf: &Pcf, path: &str, body: &Value) -> Option<Answer> {
        let tls =
            ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().unwrap();
        let tls = tls.with_root_certificates(self.roots());
        let tls = match issuer.map(Self::identity) {
            Some((chain, key)) => tls.with_client_auth_cert(chain, key).unwrap(),
            None => tls.with_no_client_auth(),
        };
        let connector =
            hyper_rustls::HttpsConnectorBuilder::new().with_tls_config(tls).https_only().enable_http2();
        let client = legacy::Client::builder(TokioExecutor::new()).http2_only(true).build(connector.build());
        let uri = format!("{}{path}", pcf.root.replace("http:", "https:"));
        RUNTIME.block_on(try_exchange(&client, "POST", &uri, &[], &body.to_string())).ok()
    }
}

fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::aws_lc_rs::default_provider().into()
}

const TLS: &str = "[tls]\ncertificate = 'pcf.pem'\nkey = 'pcf.key'\nserver_ca = 'ca.pem'";

#[test]
fn mutual_tls_keeps_strangers_out_both_ways_and_takes_up_new_certificates() {
    let (ours, theirs, scratch) = (Authority::new(), Authority::new(), Scratch::new());
    ours.equip(&scratch);
    let mut pcf = Pcf::start_in(scratch, &format!("{TLS}\nclient_ca = 'ca.pem'"));
    let call = |pcf: &Pcf, with: &Authority, number| {
        let bodies = [(N7, pcf.body(SOS, ue(number))), (N5, pcf.body(SOS_CALL, of_ue(number)))];
        bodies.map(|(path, body)| with.post(Some(with), pcf, path, &body).unwrap().is(201))
    };
    pcf.smf = ours.peer(&ours);
    assert!(call(&pcf, &ours, 1)[0].header("location").starts_with("https://127.0.0.1:"));
    assert_eq!(level(&pcf.smf.decision()), 1);

    let session = pcf.body(SOS, ue(2));
    assert!([None, Some(&theirs)].iter().all(|&issuer| ours.post(issuer, &pcf, N7, &session).is_none()));
    let cleartext = format!("{}{N7}", pcf.root);
    assert!(
        RUNTIME.block_on(try_exchange(&client(), "POST", &cleartext, &[], &session.to_string())).is_err()
    );
    eventually(|| pcf.page("/metrics").contains("arpeggio_tls_handshakes_failed_total 3"));
    assert_eq!(pcf.status()["sessions"], 1);

    pcf.smf = theirs.peer(&ours);
    call(&pcf, &ours, 3);
    eventually(|| pcf.log().contains("invalid peer certificate"));
    pcf.smf.has_nothing();

    pcf.scratch.write("pcf.key", &theirs.issue()[1]);
    eventually(|| pcf.page("/readyz").contains("does not go with `tls.certificate`"));
    for (years, cause) in [(2000..2020, "has expired"), (3000..4000, "is not valid yet")] {
        for (name, pem) in ["pcf.pem", "pcf.key"].into_iter().zip(ours.issue_for(years)) {
            pcf.scratch.write(name, pem);
        }
        let problem = format!("the old certificates are in use: `tls.certificate` {cause}");
        eventually(|| pcf.page("/readyz").contains(&problem));
        ours.post(Some(&ours), &pcf, N7, &session).unwrap().is(201);
    }
    theirs.equip(&pcf.scratch);
    eventually(|| pcf.page("/readyz") == "ready\n");
    pcf.smf = theirs.peer(&theirs);
    call(&pcf, &theirs, 4);
    pcf.smf.decision();
    assert!(theirs.post(Some(&ours), &pcf, N7, &session).is_none());
}

#[test]
fn tls_alone_needs_no_client_certificate_and_a_wrong_set_up_does_not_start() {
    let (ours, scratch) = (Authority::new(), Scratch::new());
    ours.equip(&scratch);
    let pcf = Pcf::start_in(scratch, TLS);
    ours.post(None, &pcf, N7, &pcf.body(SOS, json!({}))).unwrap().is(201);

    for (tls, parts) in [
        ("client_ca = 'ca.pem'", ["wrong.toml:2: tls.client_ca", "needs `tls.certificate`"]),
        (
            "certificate = 'pcf.key'\nkey = 'pcf.key'",
            ["pcf.key` cannot be used as `tls.certificate`", "no whole certificate"],
        ),
        (
            "certificate = 'pcf.pem'\nkey = 'gone.key'",
            ["gone.key` cannot be used as `tls.key`", "No such file"],
        ),
    ] {
        arpeggio(["serve", "--config", &pcf.scratch.write("wrong.toml", format!("[tls]\n{tls}"))])
            .fails(2, &parts);
    }
}

#[test]
fn redis_gets_a_client_certificate_alone_behind_sentinel_and_in_a_cluster() {
    let (ours, scratch) = (Authority::new(), Scratch::new());
    ours.equip(&scratch);
    let [certificate, key, authority] = ["pcf.pem", "pcf.key", "ca.pem"].map(|name| scratch.path(name));
    let tls = |port| {
        format!(
            "--tls-port {port} --tls-cert-file {certificate} --tls-key-file {key} --tls-ca-cert-file {authority} --tls-replication yes"
        )
    };
    let [alone, sentinel, cluster, bus] = [(); 4].map(|()| free_port());
    let _alone = Redis::start_with(&tls(alone));
    let folder = Scratch::new();
    folder
        .write("s.conf", format!("sentinel monitor pcf 127.0.0.1 {alone} 1\nsentinel auth-pass pcf hunter2"));
    let _sentinel = Redis::start_in(folder, &format!("s.conf --sentinel {}", tls(sentinel)));
    let node = Redis::start_with(&format!(
        "{} --tls-cluster yes --cluster-enabled yes --cluster-port {bus}",
        tls(cluster)
    ));
    node.run(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"]);

    for (kind, place) in
        [("", alone.to_string()), ("+sentinel", format!("{sentinel}/pcf")), ("+cluster", cluster.to_string())]
    {
        let files = format!("certificate = '{certificate}'\nkey = '{key}'\n[tls]\nserver_ca = '{authority}'");
        let pcf = replica_at(&format!("rediss{kind}://:hunter2@127.0.0.1:{place}"), 60_000, &files);
        eventually(|| pcf.page("/readyz") == "ready\n");
        pcf.open(IMS, json!({}));
    }
}

#[test]
fn only_listed_hosts_are_called_back() {
    // The mocks are known by their address, so only their name is allowed.
    let pcf = Pcf::start("callback_hosts = ['localhost']");
    let named = |mock: &Mock, path| format!("{}/{path}", mock.uri.replace("127.0.0.1", "localhost"));
    let refused = |answer: Answer, kind: &str, pointer: &str, reason: &str| {
        let flaw = &answer.problem(400, &format!("{kind}_IE_INCORRECT")).body["invalidParams"][0];
        assert_eq!(flaw["param"], pointer);
        has(flaw["reason"].as_str().unwrap(), &[reason]);
    };
    refused(pcf.create(IMS, json!({})), "MANDATORY", "/notificationUri", "may not call back");
    pcf.open(IMS, json!({"notificationUri": named(&pcf.smf, "smf")}));
    refused(pcf.create(CALL, json!({})), "MANDATORY", "/ascReqData/notifUri", "may not call back");
    let af = named(&pcf.af, "af");
    let call = pcf.open(CALL, json!({"notifUri": af}));
    pcf.smf.decision();

    for (uri, reason) in [(&*pcf.af.uri, "may not call back"), ("no address", "not an absolute")] {
        let events = json!({"events": [{"event": "FAILED_RESOURCES_ALLOCATION"}], "notifUri": uri});
        let nested = "/ascReqData/evSubsc/notifUri";
        for (answer, pointer) in [
            (pcf.create(CALL, json!({"notifUri": af, "evSubsc": events})), nested),
            (pcf.patch(&call, json!({"evSubsc": events})), nested),
            (pcf.send("PUT", &format!("{call}/events-subscription"), &events), "/notifUri"),
        ] {
            refused(answer, "OPTIONAL", pointer, reason);
        }
    }

    // An emergency goes ahead, but is not called back.
    pcf.open(SOS, ue(1));
    pcf.open(SOS_CALL, of_ue(1));
    eventually(|| pcf.log().contains("its host is not in `sbi.callback_hosts`"));
    pcf.smf.has_nothing();
}

#[test]
fn idle_and_slow_clients_keep_nobody_out() {
    let pcf = Pcf::start("max_connections = 8");
    let session = pcf.open(SOS, json!({}));
    let address = pcf.root.strip_prefix("http://").unwrap();
    let connect = || TcpStream::connect(address).unwrap();

    // An SMF that has been served keeps its connection through a flood of others.
    let (mut smf, connection) = RUNTIME.block_on(async {
        let stream = hyper_util::rt::TokioIo::new(tokio::net::TcpStream::connect(address).await.unwrap());
        hyper::client::conn::http2::handshake(TokioExecutor::new(), stream).await.unwrap()
    });
    RUNTIME.spawn(connection);
    let mut ask = |method, uri: &str, body| {
        let request = hyper::Request::builder().method(method).uri(uri).body(Unfinished(body)).unwrap();
        RUNTIME.block_on(smf.send_request(request)).unwrap().status()
    };
    assert_eq!(ask("GET", &session, false), 200);
    let flood: Vec<TcpStream> = (0..100).map(|_| connect()).collect();
    RUNTIME.block_on(exchange(&client(), "GET", &session, &[], "")).is(200);
    assert_eq!(ask("GET", &session, false), 200);

    assert_eq!(ask("POST", &format!("{}{N7}", pcf.root), true), 408);
    // Those that were not pushed out are closed for their silence.
    for mut stream in flood {
        stream.set_read_timeout(Some(PATIENCE / 2)).unwrap();
        stream.read_to_end(&mut Vec::new()).unwrap();
    }
    has(&pcf.page("/readyz"), &["ready"]);
}

/// An empty body, which may never end.
struct Unfinished(bool);

impl hyper::body::Body for Unfinished {
    type Data = hyper::body::Bytes;
    type Error = std::convert::Infallible;

    fn poll_frame(
        self: std::pin::Pin<&mut Self>,
        _: &mut std::task::Context,
    ) -> std::task::Poll<Option<Result<hyper::body::Frame<Self::Data>, Self::Error>>> {
        if self.0 { std::task::Poll::Pending } else { std::task::Poll::Ready(None) }
    }
}
