//go:build linux

package packaging

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const (
	shareToLAN  = "config share\noption from 'iot'\noption to 'lan'\n"
	handoverDir = "tmp/run/sdproxy-handover"
	// newBinary differs from the installed one, as after an upgrade.
	newBinary = "cd /usr/sbin; cp sdproxy new; echo >>new; chmod 755 new; mv new sdproxy; echo >>/usr/share/sdproxy/stamp\n"
)

// newSharingOpenWrt has the package installed, and iot shared to lan.
func newSharingOpenWrt(t *testing.T) (*openwrt, witness) {
	t.Parallel()
	o := newOpenWrt(t)
	w := newWitness(t, o.laptop, "br-lan")
	o.write("tmp/sdproxy.ipk", "")
	o.write("tmp/sdproxy.apk", "")
	o.write("etc/config/sdproxy", shareToLAN)
	o.sh(pageBlock(t, "opkg"))
	o.supervise()
	return o, w
}

// running returns a function that runs a script, and then plays procd.
func (o *openwrt) running(script string) func() {
	return func() {
		o.sh(script)
		o.supervise()
	}
}

func TestOpenWrtHandsOver(t *testing.T) {
	o, w := newSharingOpenWrt(t)
	for _, c := range []struct{ name, script string }{
		{"a restart", "/etc/init.d/sdproxy restart"},
		{"an upgrade by opkg", newBinary + pageBlock(t, "opkg")},
		{"an upgrade by apk", newBinary + pageBlock(t, "apk")},
		{"a restart after a mistake", "echo 'config rule' >>/etc/config/sdproxy; /etc/init.d/sdproxy restart"},
	} {
		former := o.proxy
		w.expectHandover(c.name, o.running(c.script))
		if o.proxy == nil || o.proxy == former {
			t.Fatalf("after %s, no new process runs", c.name)
		}
	}

	if o.sh("find /"+handoverDir+" -type f") == "" {
		t.Error("nothing was handed over")
	}
	before := o.flash()
	w.expectGoodbye("a stop", o.running("/etc/init.d/sdproxy stop"))
	o.sh("test -d /" + handoverDir)
	if after := o.flash(); after != before {
		t.Errorf("the stop wrote to flash. Before:\n%s\nAfter:\n%s", before, after)
	}
}

func TestOpenWrtSaysGoodbyeIfNothingTakesOver(t *testing.T) {
	o, w := newSharingOpenWrt(t)
	for name, config := range map[string]string{
		"disabled":       shareToLAN + "config sdproxy 'main'\noption enabled '0'\n",
		"no share":       "config sdproxy 'main'\n",
		"no config_file": "config sdproxy 'main'\noption config_file '/missing'\n",
	} {
		o.write("etc/config/sdproxy", config)
		w.expectGoodbye("a restart with "+name, o.running("/etc/init.d/sdproxy restart || true"))
		o.write("etc/config/sdproxy", shareToLAN)
		o.running("/etc/init.d/sdproxy start")()
	}

	o.take("tmp/dnsmasq.starts")
	w.expectGoodbye("a shutdown", func() { o.init("shutdown") })
	if o.proxy.Process.Signal(nullSignal) == nil || o.file("tmp/dnsmasq.starts") != "" {
		t.Error("the shutdown did not wait for the process, or restarted dnsmasq")
	}
}

// Such a process ignores SIGUSR2, and apk leaves it to the new init script.
func TestOpenWrtReplacesAReleaseThatCannotHandOver(t *testing.T) {
	o, w := newSharingOpenWrt(t)
	w.awaitCopy()
	if err := os.Rename(filepath.Join(o.root, handoverDir), filepath.Join(o.root, "tmp/elsewhere")); err != nil {
		t.Fatal(err)
	}
	w.expectGoodbye("the upgrade", o.running(newBinary+pageBlock(t, "apk")))
	if told := o.file("tmp/procd"); strings.Contains(told, "USR2") {
		t.Errorf("procd was told:\n%s", told)
	}
}
