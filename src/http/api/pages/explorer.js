// The document is made for one user, so the explorer starts with a login. It stays in this page's memory.
const form = document.getElementById("login");

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const bytes = new TextEncoder().encode(`${form.user.value}:${form.password.value}`);
  const headers = { Authorization: `Basic ${btoa(String.fromCharCode(...bytes))}`, Accept: "application/json" };
  // Without credentials of its own, the browser shows no dialog for a wrong password.
  const reply = await fetch("/api/v1/openapi.json", { headers, credentials: "omit" });
  const spec = await reply.json();
  if (!reply.ok) {
    form.problem.value = spec.ErrorMessage;
    return;
  }
  form.remove();
  SwaggerUIBundle({
    spec,
    dom_id: "#explorer",
    docExpansion: "none",
    filter: true,
    tryItOutEnabled: true,
    validatorUrl: null,
    showMutatedRequest: false,
    requestInterceptor: (request) => ({ ...request, headers: { Authorization: headers.Authorization, ...request.headers } }),
  });
});

// Until the listener stands, the browser would post the form itself.
form.enter.disabled = false;
