// The addresses of the dashboard's own pages. They live in the fragment, which needs no routes.

export function streamLink(name, window = null) {
  return `#/streams/${encodeURIComponent(name)}${window ? `?${new URLSearchParams(window)}` : ""}`;
}

export function alarmLink(id) {
  return `#/alarms/${id}`;
}

/** `{page, subject, query}`; a fragment that cannot be decoded has the page null. */
export function currentPlace() {
  const [path, query] = location.hash.replace(/^#\/?/, "").split("?");
  const [page, subject = ""] = path.split("/");
  try {
    return { page, subject: decodeURIComponent(subject), query: new URLSearchParams(query) };
  } catch {
    return { page: null };
  }
}
