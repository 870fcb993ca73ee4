use tokio_postgres::NoTls;
use tokio_rustls::rustls::RootCertStore;

use super::{client, send};
use crate::support::{Outcome, POLICY, Proxy, Setup, eventually, password, rows};

impl Proxy {
    async fn ticket(&self, user: &str) -> String {
        let login = self.ask(user, "POST /api/login").await.ok();
        login["Ticket"].as_str().unwrap().to_owned()
    }

    async fn takes(&self, ticket: &str) -> bool {
        let request = self.anonymous("GET Port/BGO");
        let reply = send(request.header("Authorization", format!("SOTicket {ticket}"))).await;
        assert!([200, 401].contains(&reply.status), "{}", reply.text());
        reply.status == 200
    }

    async fn comes_to_refuse(&self, ticket: &str) {
        eventually("the ticket ends", async || !self.takes(ticket).await).await;
    }
}

#[tokio::test]
async fn a_ticket_works_on_every_proxy_and_port_and_is_kept_secret() {
    let proxy = Proxy::start().await;
    let (ticket, twin) = (proxy.ticket("jon").await, proxy.twin().await);
    assert!(twin.takes(&ticket).await);
    send(
        twin.anonymous("GET Shipment/4")
            .basic_auth(&ticket, Some("")),
    )
    .await
    .ok();
    let (client, connection) = twin.config(&ticket).connect(NoTls).await.unwrap();
    tokio::spawn(connection);
    assert_eq!(
        rows(&client, "SELECT id FROM shipment ORDER BY 1").await,
        ["1", "3", "4"]
    );

    let cut = &ticket[..ticket.len() - 1];
    assert!(!twin.takes(cut).await && twin.try_connect(cut).await.is_err());
    let stored = proxy
        .stored("SELECT t::text FROM turnstile.tickets t")
        .await;
    assert!(!(stored + &proxy.log() + &twin.log()).contains(&cut[3..]));
}

#[tokio::test]
async fn tickets_expire_and_can_be_ended() {
    let proxy = Proxy::start().await;
    let (one, other) = (proxy.ticket("ida").await, proxy.ticket("ida").await);
    let logout = proxy
        .anonymous("POST /api/logout")
        .basic_auth(&one, Some(""));
    assert_eq!(send(logout).await.status, 204);
    assert!(!proxy.takes(&one).await);

    let end_in = |time| format!("UPDATE turnstile.tickets SET expires_at = now() + '{time}'");
    proxy.stored(&end_in("1 hour")).await;
    assert!(proxy.takes(&other).await);
    let renewed = "SELECT expires_at > now() + '5 hours' FROM turnstile.tickets";
    assert_eq!(proxy.stored(renewed).await, "t");
    let unused = proxy.ticket("ida").await;
    proxy.stored(&end_in("-1 second")).await;
    assert!(!proxy.takes(&unused).await);

    let ticket = proxy.ticket("ida").await;
    proxy.cli(&["logout", "ida"]).success();
    proxy.comes_to_refuse(&ticket).await;

    let ticket = proxy.ticket("ida").await;
    Outcome::of(&mut proxy.command(&["password", "ida"]), "another").success();
    proxy.comes_to_refuse(&ticket).await;
    proxy
        .ask("ida", "GET Port/BGO")
        .await
        .fails(401, "wrong user name or password");

    let ticket = proxy.ticket("tea").await;
    proxy.apply(&POLICY.replace("\ntea = ", "\n# ")).success();
    proxy.comes_to_refuse(&ticket).await;
    let left = "SELECT count(*) FROM turnstile.tickets";
    eventually("they are deleted", async || proxy.stored(left).await == "0").await;
}

#[tokio::test]
async fn the_cookie_counts_only_with_its_token() {
    let proxy = Proxy::start().await;
    let nobody = send(proxy.anonymous("GET Port/BGO")).await;
    assert!(
        nobody.status == 401
            && nobody
                .header("WWW-Authenticate")
                .unwrap()
                .starts_with("Basic")
    );
    let (idas, jons) = (
        proxy.ask("ida", "POST /api/login").await,
        proxy.ask("jon", "POST /api/login").await,
    );
    let (cookie, attributes) = idas.header("Set-Cookie").unwrap().split_once(';').unwrap();
    assert!(attributes.contains("HttpOnly"));
    let request = || {
        proxy
            .anonymous("GET Shipment/2")
            .header("Cookie", format!("a=b; {cookie}"))
    };
    let with = |login: serde_json::Value| {
        request().header("X-XSRF-TOKEN", login["XsrfToken"].as_str().unwrap())
    };
    send(request()).await.fails(401, "X-XSRF-TOKEN");
    send(with(jons.ok())).await.fails(401, "X-XSRF-TOKEN");
    assert_eq!(send(with(idas.ok())).await.ok()["Cargo"], "bricks");
}

#[tokio::test]
async fn each_way_in_can_be_switched_off() {
    let proxy = Proxy::start().await;
    let ticket = proxy.ticket("ida").await;
    let no_passwords = proxy.serve(&["--no-basic-login"]).await;
    no_passwords
        .ask("ida", "GET Port/BGO")
        .await
        .fails(401, "switched off");
    assert!(no_passwords.takes(&ticket).await);
    let no_tickets = proxy.serve(&["--no-tickets"]).await;
    no_tickets.ask("ida", "GET Port/BGO").await.ok();
    assert!(!no_tickets.takes(&ticket).await && no_tickets.try_connect(&ticket).await.is_err());
}

#[tokio::test]
async fn https_uses_the_proxys_certificate() {
    let site = Setup::default().site().await;
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    site.write("proxy.crt", made.cert.pem());
    site.write("proxy.key", made.signing_key.serialize_pem());
    let proxy = site
        .serve(&["--tls-cert=proxy.crt", "--tls-key=proxy.key"])
        .await;
    let mut roots = RootCertStore::empty();
    roots.add(made.cert.der().clone()).unwrap();
    let request = client(roots)
        .build()
        .unwrap()
        .post(format!("https://{}/api/login", proxy.http));
    let login = send(request.basic_auth("ida", Some(password("ida")))).await;
    assert!(login.header("Set-Cookie").unwrap().ends_with("; Secure"));
    assert_eq!(proxy.get("/healthz").await.0, 200);
}
