version: "2"
linters:
  default: standard
  enable: [bodyclose, copyloopvar, errorlint, gocritic, gosec, misspell, nilerr, nolintlint, revive, unconvert, unparam, usestdlibvars]
  settings:
    errcheck:
      # Tidying up, output to a terminal or a buffer, and closing what was only read.
      exclude-functions: [os.Remove, os.RemoveAll, fmt.Fprint, fmt.Fprintf, fmt.Fprintln, (*os.File).Close, (net.Conn).Close, (*net.conn).Close, (*net.UnixConn).Close, (io.Closer).Close]
    gosec:
      excludes:
        - G103 # unsafe is how recvmmsg is called
        - G115 # wire formats narrow integers by design
        - G204 # the test network runs programs by name
        - G304 # the operator names the files
        - G703 # likewise
        - G404 # jitter needs no secrecy
    misspell:
      locale: UK
      ignore-rules: [adress, interfase, analyze, color, catalogs] # two typos that tests make, and names that others chose or a package has
  exclusions:
    rules:
      - path: (_test\.go|internal/rig/)
        linters: [gosec]
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/sdproxy/sdproxy]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
