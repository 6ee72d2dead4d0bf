//go:build linux

package testnet

import (
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// IPPPrinter starts an IPP Everywhere printer on port 631, which advertises
// itself through the host's Avahi. It takes documents of one MIME type, and
// keeps them in spool.
func (h *Host) IPPPrinter(name, format string) (p *Process, spool string) {
	h.T.Helper()
	Need(h.T, "ippeveprinter")
	spool = filepath.Dir(h.File("spool/.keep", ""))
	// It calls Avahi from two threads as it registers, and now and then aborts.
	for range 3 {
		p = h.Start("ippeveprinter", "-k", "-d", spool, "-K", h.Dir, "-p", "631", "-f", format, "-r", "_universal", name)
		p.Expect("Avahi state")
		time.Sleep(time.Second)
		if !strings.Contains(p.Output(), "Assertion") {
			break
		}
	}
	return p, spool
}

// CUPS is a host's print server, which the host's lp, lpadmin and lpstat reach.
type CUPS struct {
	*Process
	host *Host
}

// CUPS starts cupsd with no queues. It lets anyone do anything, on port 631 of
// every address. config is further lines of cupsd.conf; "Browsing Yes"
// advertises the shared queues through the host's Avahi.
func (h *Host) CUPS(config string) *CUPS {
	h.T.Helper()
	Need(h.T, "cupsd", "lp", "lpadmin", "lpstat")
	// The backends and cups-browsed look in the usual places, so those are covered.
	h.Run("sh", "-ec", `
		for dir in /etc/cups /var/cache /var/log /var/spool; do mount -t tmpfs -o mode=755 tmpfs "$dir"; done
		mkdir -p /etc/cups/ssl /run/cups /var/cache/cups /var/log/cups /var/spool/cups
		cp "$@" /etc/cups`, "sh",
		h.File("cups-files.conf", "ErrorLog stderr\nSystemGroup root\nFileDevice Yes\nPrintcap /run/cups/printcap\n"),
		h.File("cupsd.conf", `Listen /run/cups/cups.sock
			Port 631
			ServerAlias *
			LogLevel info
			Browsing No
			BrowseLocalProtocols dnssd
			<Location />
				Order allow,deny
				Allow all
			</Location>
			<Policy default>
				<Limit All>
					Order deny,allow
				</Limit>
			</Policy>
			`+config+"\n"))
	c := &CUPS{Process: h.Start("cupsd", "-f"), host: h}
	h.T.Cleanup(func() { c.Stop(syscall.SIGTERM) }) // so that it ends its backends
	Eventually(h.T, "cupsd answers", func() bool {
		out, _ := h.Try("env", "LC_ALL=C", "lpstat", "-r")
		return strings.Contains(out, "scheduler is running")
	})
	return c
}

// AddQueue adds a shared queue that discards its jobs. args are further
// arguments of lpadmin, which override those defaults.
func (c *CUPS) AddQueue(name string, args ...string) {
	c.host.T.Helper()
	c.host.Run("lpadmin", append([]string{"-p", name, "-E", "-v", "file:///dev/null", "-o", "printer-is-shared=true"}, args...)...)
}

// RemoveQueue deletes a queue.
func (c *CUPS) RemoveQueue(name string) {
	c.host.T.Helper()
	c.host.Run("lpadmin", "-x", name)
}

// Accepts reports whether a queue exists and takes jobs.
func (c *CUPS) Accepts(queue string) bool {
	out, _ := c.host.Try("env", "LC_ALL=C", "lpstat", "-a", queue)
	return strings.HasPrefix(out, queue+" accepting")
}

// Browse starts cups-browsed, which makes a queue for each printer that the
// host's Avahi finds.
func (c *CUPS) Browse() *Process {
	h := c.host
	h.T.Helper()
	Need(h.T, "cups-browsed")
	return h.Start("env", "TMPDIR="+h.Dir, "cups-browsed", "--debug", "-c",
		h.File("cups-browsed.conf", "BrowseRemoteProtocols dnssd\nCreateIPPPrinterQueues All\n"))
}
