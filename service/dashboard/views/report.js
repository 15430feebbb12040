// Asks for a report's period, and downloads it.

import { download } from "../api.js";
import { element } from "../dom.js";
import { field, timeInput, userText } from "../parts.js";
import { openDialog } from "./dialog.js";

export function askForReport(label, signal) {
  const [from, to] = [timeInput(), timeInput()];
  const fields = [field("From", from, "Leave it empty for 30 days"), field("To", to, "Leave it empty for now")];
  const scope = element("p.muted", "One page to print or send, on ", label ? ["the streams with ", userText(label), "."] : "all streams.");
  openDialog({
    title: "Report",
    content: [scope, element("div.fields", fields)],
    action: "Download",
    signal,
    submit: () => download("report", { from: from.moment(), to: to.moment(), label: label || null }, "report.html"),
  });
}
