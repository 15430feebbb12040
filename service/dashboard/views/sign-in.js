// Asks for a token.

import { request } from "../api.js";
import { element } from "../dom.js";
import { problemLine } from "../parts.js";
import { setPreference } from "../preferences.js";

/** Resolves with the server's `access` reply once a token that can read is given. */
export function signIn(root, { refused }) {
  const problem = problemLine();
  const input = element("input", {
    type: "password",
    name: "token",
    required: true,
    autocomplete: "current-password",
  });
  const remember = element("input", { type: "checkbox" });
  const form = element(
    "form.card.lone",
    element("h1", "Sign in"),
    element(
      "p.muted",
      "This server needs your token. If none was configured, it wrote one to the file ",
      element("code", "token"),
      " in its data directory.",
    ),
    // Password managers file a token under a user name.
    element("input", { hidden: true, autocomplete: "username", value: "subspace-cusum" }),
    element("label.field", "Token", input),
    element("label.choice", remember, "Stay signed in on this device"),
    problem.node,
    element("button.primary", "Sign in"),
  );
  root.replaceChildren(form);
  input.focus();
  if (refused) problem.show(new Error("The saved token is no longer accepted."));
  setPreference("token", null);

  return new Promise((resolve) => {
    form.addEventListener("submit", async (event) => {
      event.preventDefault();
      const token = input.value.trim().replace(/^Bearer\s+/i, "");
      try {
        const access = await accessOf(token);
        setPreference("token", token, { lasting: remember.checked });
        resolve(access);
      } catch (error) {
        problem.show(error);
        input.select();
      }
    });
  });
}

async function accessOf(token) {
  // Anything else is no token, and fetch would throw at some of it.
  const access = /^[!-~]+$/.test(token) ? await request("access", { token }) : {};
  if (access.role === "ingest") throw new Error("This token can only send samples.");
  if (!access.role) throw new Error("The server does not know this token.");
  return access;
}
