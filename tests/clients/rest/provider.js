// An OpenID Connect provider on loopback, with its development login form, which takes any name.
import { argv, stdout } from "node:process";
import Provider from "oidc-provider";

const port = Number(argv[2]);
const client = {
  client_id: "turnstile",
  application_type: "native",
  token_endpoint_auth_method: "none",
  redirect_uris: ["http://127.0.0.1/desktop-callback/", "http://[::1]/desktop-callback/"],
};
const provider = new Provider(`http://127.0.0.1:${port}`, { clients: [client] });
provider.listen(port, "127.0.0.1", () => stdout.write("listening\n"));
