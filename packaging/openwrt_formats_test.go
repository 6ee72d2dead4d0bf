//go:build linux

package packaging

import (
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

// stubCompiler stands in for "go build". Its binary names the target.
const stubCompiler = `#!/bin/sh
[ "$1" = build ] || PATH=${PATH#*:} exec go "$@"
while [ "$1" != -o ]; do shift; done
echo "$GOARCH $GOARM $GOMIPS" >"$2"
`

// packageOnly runs packaging/build without compiling, and returns the packages' paths.
func packageOnly(t *testing.T, version string, args ...string) ([]string, error) {
	t.Helper()
	testnet.Need(t, "lintian") // the sign of a machine for packaging
	tools, dist := t.TempDir(), t.TempDir()
	// A shell writes it, as a file that this process had open could be busy when run.
	run(t, nil, "sh", "-c", `printf %s "$1" >"$0/go" && chmod +x "$0/go"`, tools, stubCompiler)
	cmd := exec.Command("./build", args...)
	cmd.Env = append(os.Environ(), "PATH="+tools+":"+os.Getenv("PATH"), "DIST="+dist, "VERSION="+version)
	if out, err := cmd.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("%w: %s", err, out)
	}
	return filepath.Glob(filepath.Join(dist, "sdproxy_*"))
}

func mustPackageOnly(t *testing.T, version string, args ...string) []string {
	t.Helper()
	packages, err := packageOnly(t, version, args...)
	if err != nil {
		t.Fatal(err)
	}
	return packages
}

// An openwrtPackage is an unpacked apk or ipk.
type openwrtPackage struct {
	control, data string            // directories
	fields        map[string]string // of .PKGINFO or control
}

func openPackage(t *testing.T, path string) openwrtPackage {
	t.Helper()
	p := openwrtPackage{control: t.TempDir(), data: t.TempDir(), fields: map[string]string{}}
	if filepath.Ext(path) == ".ipk" {
		run(t, nil, "sh", "-ec", `tar -xzOf "$0" ./control.tar.gz | tar -xz -C "$1"; tar -xzOf "$0" ./data.tar.gz | tar -xz -C "$2"`, path, p.control, p.data)
		p.readFields(read(t, p.control, "control"), ": ")
		return p
	}
	run(t, nil, "tar", "-xzf", path, "-C", p.control, "--wildcards", ".*")
	run(t, nil, "tar", "-xzf", path, "-C", p.data, "--exclude", ".*")
	p.readFields(read(t, p.control, ".PKGINFO"), " = ")
	if hash := hashOfSecondStream(t, path); p.fields["datahash"] != hash {
		t.Errorf("%s: the data's hash is %s, not %s", path, hash, p.fields["datahash"])
	}
	return p
}

func (p openwrtPackage) readFields(text, separator string) {
	for line := range strings.SplitSeq(text, "\n") {
		name, value, _ := strings.Cut(line, separator)
		p.fields[name] = value
	}
}

func hashOfSecondStream(t *testing.T, path string) string {
	t.Helper()
	rest := bytes.NewBufferString(read(t, path))
	first, err := gzip.NewReader(rest)
	if err != nil {
		t.Fatal(err)
	}
	first.Multistream(false)
	if _, err := io.Copy(io.Discard, first); err != nil {
		t.Fatal(err)
	}
	return fmt.Sprintf("%x", sha256.Sum256(rest.Bytes()))
}

// files returns the installed paths, apart from apk's own records, and the size of all.
func (p openwrtPackage) files(t *testing.T) (paths []string, size int) {
	t.Helper()
	err := fs.WalkDir(os.DirFS(p.data), ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		if entry.Type().IsRegular() {
			size += len(read(t, p.data, path))
		}
		if !strings.HasPrefix(path, "lib/apk/") {
			paths = append(paths, "/"+path)
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	slices.Sort(paths)
	return paths, size
}

func TestOpenWrtArchitectures(t *testing.T) {
	// Soft float, since some of these processors have no FPU and others only part of one.
	targets := map[string]string{
		"amd64": "x86_64",
		"arm64": "aarch64_generic aarch64_cortex-a53 aarch64_cortex-a72 aarch64_cortex-a76",
		"arm 7,softfloat": "arm_cortex-a5_vfpv4 arm_cortex-a7 arm_cortex-a7_vfpv4 arm_cortex-a7_neon-vfpv4 arm_cortex-a8_vfpv3 " +
			"arm_cortex-a9 arm_cortex-a9_neon arm_cortex-a9_vfpv3-d16 arm_cortex-a15_neon-vfpv4",
		"mips 7,softfloat softfloat":   "mips_24kc mips_mips32",
		"mipsle 7,softfloat softfloat": "mipsel_24kc mipsel_74kc mipsel_mips32",
	}
	for format, field := range map[string]string{"apk": "arch", "ipk": "Architecture"} {
		t.Run(format, func(t *testing.T) {
			t.Parallel()
			dist := filepath.Dir(mustPackageOnly(t, "1.2.3", format)[0])
			for target, names := range targets {
				for name := range strings.FieldsSeq(names) {
					matches, _ := filepath.Glob(filepath.Join(dist, "sdproxy_*_"+name+"."+format))
					if len(matches) != 1 {
						t.Fatalf("%s matches %q", name, matches)
					}
					p := openPackage(t, matches[0])
					binary := strings.ReplaceAll(read(t, p.data, "usr/sbin/sdproxy"), "\n", " ")
					if p.fields[field] != name || !strings.HasPrefix(binary, target+" ") {
						t.Errorf("%s is marked %q and compiled for %q", name, p.fields[field], binary)
					}
				}
			}
		})
	}
}

func TestBuildNamesWhatIsWrong(t *testing.T) {
	for _, c := range []struct{ version, format, arch, want string }{
		{"1.0.0", "apk", "mipsel_25kc", "mipsel_24kc mipsel_74kc"},
		{"1.0.0", "deb", "mipsel_24kc", "for deb use mipsle"},
		{"1.0.0", "rpm", "amd64", "apk ipk deb"},
		{"nightly", "apk", "amd64", "set VERSION"},
	} {
		if _, err := packageOnly(t, c.version, c.format, c.arch); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v: %v", c, err)
		}
	}
}

func TestAPKVersions(t *testing.T) {
	for version, want := range map[string]string{
		"v1.10": "1.10", "1.2.0-rc.1": "1.2.0_rc1", "1.2.0-beta+7": "1.2.0_beta", "1.2.0-3": "1.2.0-r3", "1.2.0-mine": "1.2.0_pre",
	} {
		if got := openPackage(t, mustPackageOnly(t, version, "apk", "x86_64")[0]).fields["pkgver"]; got != want {
			t.Errorf("%s became %q, want %s", version, got, want)
		}
	}
}

func TestOpenWrtFormatsHoldTheSameFiles(t *testing.T) {
	packages := mustPackageOnly(t, "1.2.3", "all", "arm_cortex-a7")
	if len(packages) != 2 {
		t.Fatalf("one router's name built %q", packages)
	}
	apk, ipk := openPackage(t, packages[0]), openPackage(t, packages[1])
	record := func(kind string) string { return read(t, apk.data, "lib/apk/packages/sdproxy."+kind) }
	apkFiles, _ := apk.files(t)
	ipkFiles, _ := ipk.files(t)
	var sdkFiles []string
	for _, m := range regexp.MustCompile(`(?:INSTALL_BIN|INSTALL_DATA|INSTALL_CONF|LN)\) \S+ \$\(1\)(\S+)`).FindAllStringSubmatch(read(t, "openwrt/Makefile"), -1) {
		sdkFiles = append(sdkFiles, m[1])
	}
	slices.Sort(sdkFiles)
	for name, files := range map[string][]string{"the apk": apkFiles, "its list": strings.Fields(record("list")), "the SDK's package": sdkFiles} {
		if diff := cmp.Diff(ipkFiles, files); diff != "" {
			t.Errorf("%s differs from the ipk:\n%s", name, diff)
		}
	}

	// sysupgrade keeps a configuration file whose hash has changed.
	const config = "/etc/config/sdproxy"
	expectContains(t, read(t, ipk.control, "conffiles"), config+"\n")
	expectContains(t, record("conffiles"), config+"\n")
	expectContains(t, record("conffiles_static"), fmt.Sprintf("%s %x\n", config, sha256.Sum256([]byte(read(t, apk.data, config)))))
}

func TestMipslePackagesFitARouter(t *testing.T) {
	testnet.Need(t, "qemu-mipsel-static")
	dist := filepath.Dir(build(t, "all", "mipsel_mips32", "1.2.3"))
	for format, field := range map[string]string{"apk": "size", "ipk": "Installed-Size"} {
		path := filepath.Join(dist, "sdproxy_1.2.3_mipsel_mips32."+format)
		if size := len(read(t, path)); size >= 5_000_000 {
			t.Errorf("the %s has %d bytes", format, size)
		}
		p := openPackage(t, path)
		if _, size := p.files(t); p.fields[field] != fmt.Sprint(size) {
			t.Errorf("the %s installs %d bytes, but its %s is %s", format, size, field, p.fields[field])
		}
		// The 4Kc is MIPS32 release 1 without an FPU, the least that any name promises.
		expectContains(t, run(t, nil, "qemu-mipsel-static", "-cpu", "4Kc", filepath.Join(p.data, "usr/sbin/sdproxy"), "version"), "sdproxy 1.2.3 ")
	}
}

// packageFunctions stands in for /lib/functions.sh. As there, the package is $pkgname or
// the script's own name, and default_postinst makes the user only for a package of opkg.
const packageFunctions = `
identify() {
	name=${pkgname:-$(basename "${1%.*}")}
	services=$(grep -hs ^/etc/init.d/ "/usr/lib/opkg/info/$name.list" "/lib/apk/packages/$name.list")
}
add_group_and_user() {
	identify "$1"
	for pair in $(cat "/lib/apk/packages/$name.rusers" 2>/dev/null || sed -n 's/^Require-User: //p' "/usr/lib/opkg/info/$name.control"); do
		grep -qs "^${pair%:*}:" /etc/passwd || echo "${pair%:*}:x:32768:32768::/:/bin/false" >>/etc/passwd
	done
}
default_postinst() {
	identify "$1"
	[ ! -e "/usr/lib/opkg/info/$name.list" ] || add_group_and_user "$name"
	for service in $services; do
		[ "$PKG_UPGRADE" = 1 ] || $service enable
		$service start
	done
}
default_prerm() {
	identify "$1"
	for service in $services; do
		[ "$PKG_UPGRADE" = 1 ] || $service disable
		$service stop
	done
}
`

// recordingService prints what is asked of it, and cannot start without its user.
const recordingService = `#!/bin/sh
[ "$1" != start ] || grep -qs ^sdproxy: /etc/passwd || set -- no-user
echo "$1"
`

func TestOpenWrtPackageScripts(t *testing.T) {
	testnet.Need(t, "busybox", "ldd", "shellcheck")
	if os.Geteuid() != 0 {
		t.Skip("needs root, for chroot")
	}
	run(t, nil, "sh", "-c", "shellcheck openwrt/apk-*")
	type step struct{ command, want string }
	const info = "/usr/lib/opkg/info/sdproxy"
	const enabledFormerly = "mkdir /etc/rc.d; ln -s ../init.d/sdproxy /etc/rc.d/S80sdproxy; "
	for format, steps := range map[string][]step{
		// apk runs a script from a descriptor, so under a name that says nothing.
		"apk": {
			{"cp /control/.post-install /7; IPKG_NO_SCRIPT=1 /7 1.0", ""},
			{"/7 1.0", "enable start"},
			{"cp /control/.post-upgrade /7; /7 1.1 1.0", "start"},
			{"rm /etc/passwd; /7 1.1 1.0", "start"},
			{enabledFormerly + "/7 1.1 1.0; ls /etc/rc.d", "start K10sdproxy S80sdproxy"},
			{"cp /control/.pre-deinstall /7; /7 1.1", "disable stop"},
		},
		"ipk": {
			{"mkdir -p " + filepath.Dir(info) + "; cd /control; for f in *; do cp $f " + info + ".$f; done; ls /etc/init.d/* >" + info + ".list", ""},
			{"IPKG_NO_SCRIPT=1 " + info + ".postinst configure", ""},
			{info + ".postinst configure", "enable start"},
			{"export PKG_UPGRADE=1; " + info + ".prerm upgrade 1.1; " + info + ".postinst configure", "stop start"},
			{enabledFormerly + "PKG_UPGRADE=1 " + info + ".postinst configure; ls /etc/rc.d", "start K10sdproxy S80sdproxy"},
			{info + ".prerm remove", "disable stop"},
		},
	} {
		t.Run(format, func(t *testing.T) {
			p := openPackage(t, mustPackageOnly(t, "1.0", format, "x86_64")[0])
			run(t, nil, "sh", "-ec", `cd "$0"; mkdir bin dev; touch dev/null; cp -a "$1" control; cp "$(command -v busybox)" bin/
				for library in $(ldd bin/busybox | grep -o '/[^ ]*'); do install -D "$library" ".$library"; done
				for applet in sh basename cat cp grep ln ls mkdir rm sed; do ln -s busybox bin/$applet; done
				printf %s "$2" >lib/functions.sh; printf %s "$3" >etc/init.d/sdproxy`, p.data, p.control, packageFunctions, recordingService)
			for _, s := range steps {
				out := run(t, nil, "env", "-i", "PATH=/bin", "/usr/sbin/chroot", p.data, "/bin/sh", "-ec", s.command)
				if got := strings.Join(strings.Fields(out), " "); got != s.want {
					t.Errorf("%s: the service got %q, want %q", s.command, got, s.want)
				}
			}
		})
	}
}
