//go:build linux

package packaging

import (
	"crypto/rand"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

// A machine is systemd, booted from a throwaway overlay of this machine's root.
type machine struct {
	t    *testing.T
	init string // its process ID
}

// prepareRoot leaves no unit enabled but dnsmasq, and spares apt and dpkg their slow work.
const prepareRoot = `
	mkdir -p /run/machine/upper /run/machine/work /run/machine/root
	mount -t overlay overlay -o lowerdir=/,upperdir=/run/machine/upper,workdir=/run/machine/work /run/machine/root
	cd /run/machine/root
	rm -f usr/sbin/policy-rc.d var/lib/man-db/auto-update etc/fstab etc/dpkg/dpkg.cfg.d/* etc/apt/sources.list
	for dir in etc/systemd/system etc/apt/sources.list.d; do rm -rf $dir; mkdir $dir; done
	printf '[Unit]\nWants=basic.target dnsmasq.service\nAfter=basic.target\n' >etc/systemd/system/test.target
	printf '[Service]\nExecStart=/usr/sbin/dnsmasq -k -C /dev/null --no-resolv --%s\n' "$1" >etc/systemd/system/dnsmasq.service
	for unit in systemd-tmpfiles-setup.service systemd-sysctl.service systemd-binfmt.service ldconfig.service timers.target; do
		ln -s /dev/null etc/systemd/system/$unit
	done`

// mountCgroups shows the host the cgroups below the test's own, and no others.
func mountCgroups(host *testnet.Host) {
	host.Run("unshare", "--cgroup", "mount", "-t", "cgroup2", "cgroup2", "/sys/fs/cgroup")
}

// boot starts a machine that has the host's network, and dist at /srv/dist.
func boot(t *testing.T, host *testnet.Host, dist string) *machine {
	t.Helper()
	testnet.Need(t, "systemd-nspawn")
	host.Run("sh", "-ec", prepareRoot, "sh", homeDnsmasq)
	mountCgroups(host)
	cgroup := "/sys/fs/cgroup/sdproxy-test-" + rand.Text()
	host.Run("mkdir", cgroup)
	t.Cleanup(func() {
		testnet.Eventually(t, "the machine has gone", func() bool {
			_, err := host.Try("sh", "-ec", `echo 1 >"$0/cgroup.kill"; find "$0" -depth -type d -exec rmdir {} +`, cgroup)
			return err == nil
		})
	})
	nspawn := host.Start("sh", "-ec", `echo $$ >"$0/cgroup.procs"; exec unshare --cgroup --pid --kill-child --mount-proc sh -ec '
		umount /sys/fs/cgroup
		mount -t cgroup2 cgroup2 /sys/fs/cgroup
		exec "$@"' sh "$@"`, cgroup,
		"env", "SYSTEMD_NSPAWN_UNIFIED_HIERARCHY=1", "systemd-nspawn", "--directory=/run/machine/root", "--bind-ro="+dist+":/srv/dist",
		"--capability=CAP_NET_ADMIN",
		"--register=no", "--keep-unit", "--link-journal=no", "--resolv-conf=off", "--timezone=off", "--console=read-only",
		"--boot", "systemd.unit=test.target")
	nspawn.Expect("Reached target.*test.target")
	m := &machine{t: t, init: onlyChild(t, onlyChild(t, strconv.Itoa(nspawn.Process.Pid)))}
	t.Cleanup(func() {
		if t.Failed() {
			journal, _ := m.try("journalctl --no-pager -n 40 -u sdproxy -u dnsmasq")
			t.Log(journal)
		}
	})
	return m
}

func onlyChild(t *testing.T, pid string) string {
	t.Helper()
	return strings.TrimSpace(read(t, "/proc", pid, "task", pid, "children"))
}

func (m *machine) try(script string) (string, error) {
	cmd := exec.Command("nsenter", "--target", m.init, "--all", "sh", "-ec", "cd /srv\n"+script)
	cmd.Env = []string{"PATH=/usr/sbin:/usr/bin:/sbin:/bin", "DEBIAN_FRONTEND=noninteractive"}
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func (m *machine) run(script string) string {
	m.t.Helper()
	out, err := m.try(script)
	if err != nil {
		m.t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return out
}

// await repeats a script until it succeeds.
func (m *machine) await(script string) {
	m.t.Helper()
	testnet.Eventually(m.t, script, func() bool {
		_, err := m.try(script)
		return err == nil
	})
}
