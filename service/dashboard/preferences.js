// What the browser remembers: the theme, the time zone and the token.

export const changes = new EventTarget();

// Several servers may share an origin under different prefixes.
const keyOf = (name) => `subspace-cusum:${location.pathname}:${name}`;
const thisVisit = new Map();

export function preference(name) {
  if (!thisVisit.has(name)) {
    const stored = ifAllowed(
      () => sessionStorage.getItem(keyOf(name)) ?? localStorage.getItem(keyOf(name)),
    );
    thisVisit.set(name, stored);
  }
  return thisVisit.get(name);
}

/** null forgets. What is not `lasting` ends with the tab. */
export function setPreference(name, value, { lasting = true } = {}) {
  thisVisit.set(name, value);
  ifAllowed(() => {
    sessionStorage.removeItem(keyOf(name));
    localStorage.removeItem(keyOf(name));
    if (value !== null) (lasting ? localStorage : sessionStorage).setItem(keyOf(name), value);
  });
  changes.dispatchEvent(new Event("change"));
}

const otherTabs = new BroadcastChannel(keyOf("sign-out"));

/** Gives the function that signs out here. `then` runs in every tab of this dashboard. */
export function onSignOut(then) {
  otherTabs.onmessage = () => {
    setPreference("token", null);
    then();
  };
  return () => {
    otherTabs.postMessage(null);
    otherTabs.onmessage();
  };
}

/** A browser that blocks site data throws at any use of storage. */
function ifAllowed(useStorage) {
  try {
    return useStorage();
  } catch {
    return null;
  }
}

const systemIsDark = matchMedia("(prefers-color-scheme: dark)");
systemIsDark.addEventListener("change", () => changes.dispatchEvent(new Event("change")));

export function theme() {
  return preference("theme") ?? (systemIsDark.matches ? "dark" : "light");
}

/** Switching back to the system's theme follows the system again. */
export function switchTheme() {
  const wanted = theme() === "dark" ? "light" : "dark";
  setPreference("theme", (wanted === "dark") === systemIsDark.matches ? null : wanted);
}

export function showsUtc() {
  return preference("zone") === "utc";
}
