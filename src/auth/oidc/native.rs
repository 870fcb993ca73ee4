//! The flow for native applications: a code, sent to loopback and proved with PKCE.

use anyhow::{Context, bail};
use openidconnect::core::{CoreAuthenticationFlow, CoreClient};
use openidconnect::url::Url;
use openidconnect::{
    AuthorizationCode, ClientId, CsrfToken, EndpointMaybeSet, EndpointNotSet, EndpointSet, Nonce,
    PkceCodeChallenge, PkceCodeVerifier, RedirectUrl, Scope, TokenResponse,
};
use subtle::ConstantTimeEq;

use super::{ALGORITHMS, Provider, private_url};

type DiscoveredClient = CoreClient<
    EndpointSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointMaybeSet,
    EndpointMaybeSet,
>;

/// A sign-in that waits for the browser.
pub struct SignIn {
    /// Where the person signs in.
    pub link: Url,
    provider: Provider,
    client: DiscoveredClient,
    state: CsrfToken,
    nonce: Nonce,
    proof: PkceCodeVerifier,
}

impl SignIn {
    /// The scope `openid` is always asked for.
    pub async fn begin(provider: Provider, back: Url, scopes: &[String]) -> anyhow::Result<Self> {
        let id = ClientId::new(provider.client_id.clone());
        let client = CoreClient::from_provider_metadata(provider.discover().await?, id, None)
            .set_redirect_uri(RedirectUrl::from_url(back));
        let (challenge, proof) = PkceCodeChallenge::new_random_sha256();
        let flow = CoreAuthenticationFlow::AuthorizationCode;
        let (link, state, nonce) = client
            .authorize_url(flow, CsrfToken::new_random, Nonce::new_random)
            .add_scopes(scopes.iter().cloned().map(Scope::new))
            .set_pkce_challenge(challenge)
            .add_extra_param("response_mode", "form_post")
            .url();
        Ok(Self {
            link: private_url(link.as_str())?,
            provider,
            client,
            state,
            nonce,
            proof,
        })
    }

    /// Tells whether a form is the provider's answer to this very sign-in.
    pub fn recogniser(&self) -> impl Fn(&[u8]) -> bool + Clone + use<> {
        let state = self.state.secret().clone();
        move |form| {
            field(form, "state").is_some_and(|sent| sent.as_bytes().ct_eq(state.as_bytes()).into())
        }
    }

    /// Takes the provider's answer, and gives the id token.
    pub async fn finish(self, form: &[u8]) -> anyhow::Result<String> {
        if let Some(error) = field(form, "error") {
            let description = field(form, "error_description").unwrap_or(error);
            bail!("the identity provider refused: {description:?}");
        }
        if field(form, "iss").is_some_and(|issuer| issuer != *self.provider.issuer) {
            bail!("the answer came from another identity provider");
        }
        let code = field(form, "code").context("the identity provider sent no code")?;
        let request = self.client.exchange_code(AuthorizationCode::new(code))?;
        let request = request.set_pkce_verifier(self.proof);
        let tokens = request.request_async(&self.provider.web).await;
        let tokens = tokens.context("the identity provider gave no token for its code")?;
        let token = tokens.id_token().context("the answer holds no id token")?;
        let verifier = self.client.id_token_verifier().set_allowed_algs(ALGORITHMS);
        (token.claims(&verifier, &self.nonce)).context("the id token is not valid")?;
        Ok(token.to_string())
    }
}

fn field(form: &[u8], name: &str) -> Option<String> {
    let found = form_urlencoded::parse(form).find(|(key, _)| key == name);
    found.map(|(_, value)| value.into_owned())
}
