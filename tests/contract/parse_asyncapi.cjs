// Prints what AsyncAPI's own parser makes of a file: its errors and warnings, and each channel's payload fields.
const { Parser, fromFile } = require("@asyncapi/parser");

fromFile(new Parser(), process.argv[2])
  .parse()
  .then(({ document, diagnostics }) => {
    const fields = (channel) => channel.messages().map((message) => Object.keys(message.payload().properties()));
    const channels = document ? [...document.channels()].map((channel) => [channel.address(), fields(channel)]) : [];
    const problems = diagnostics.filter(({ severity }) => severity <= 1).map(({ message }) => message);
    console.log(JSON.stringify({ problems, channels: Object.fromEntries(channels) }));
  });
