package certs

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"
)

func generate(t *testing.T, dir, hostname string) *Source {
	t.Helper()
	source, err := Generated(dir, hostname, nil, zerolog.Nop())
	if err != nil {
		t.Fatal(err)
	}
	return source
}

// Simulated time starts in 2000, like the clock of a router at boot.
func TestAGeneratedCertificateSurvivesAWrongClockAndIsRenewed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		source := generate(t, dir, "proxy.example")
		first := source.Get().Leaf
		if first.NotBefore.After(time.Now()) || first.NotAfter.Before(knownToBePast.AddDate(1, 0, 0)) {
			t.Errorf("valid from %v to %v", first.NotBefore, first.NotAfter)
		}
		time.Sleep(time.Until(first.NotAfter) - renewBefore - time.Hour)
		if !generate(t, dir, "proxy.example").Get().Leaf.Equal(first) {
			t.Error("a restart replaced a good certificate")
		}
		time.Sleep(2 * time.Hour)
		renewed := source.Get().Leaf
		if !renewed.NotAfter.After(first.NotAfter) || !generate(t, dir, "proxy.example").Get().Leaf.Equal(renewed) {
			t.Error("not renewed, or not kept")
		}
		renamed := generate(t, dir, "other.example").Get().Leaf
		if renamed.VerifyHostname("other.example") != nil || !bytes.Equal(renamed.RawSubjectPublicKeyInfo, first.RawSubjectPublicKeyInfo) {
			t.Error("a new hostname needs a new certificate with the same key")
		}
		files, _ := os.ReadDir(dir)
		for _, file := range files {
			if info, _ := file.Info(); len(files) != 2 || info.Mode() != 0o600 {
				t.Errorf("%s has mode %v, among %d files", file.Name(), info.Mode(), len(files))
			}
		}
	})
}

func TestADamagedKeyIsNeverReplaced(t *testing.T) {
	file := filepath.Join(t.TempDir(), KeyFile)
	if err := os.WriteFile(file, []byte("damaged"), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err := KeepKey(file)
	if kept, _ := os.ReadFile(file); err == nil || string(kept) != "damaged" {
		t.Errorf("%v; the file holds %q", err, kept)
	}
}

func TestTheOperatorsCertificateFollowsItsFiles(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		live, next := t.TempDir(), t.TempDir()
		generate(t, live, "old.example")
		generate(t, next, "new.example")
		source, err := FromFiles(filepath.Join(live, CertFile), filepath.Join(live, KeyFile), zerolog.Nop())
		if err != nil {
			t.Fatal(err)
		}
		// The files do not change at the same moment.
		for _, step := range []struct{ file, want string }{{CertFile, "old.example"}, {KeyFile, "new.example"}} {
			if err := os.Rename(filepath.Join(next, step.file), filepath.Join(live, step.file)); err != nil {
				t.Fatal(err)
			}
			time.Sleep(lookEvery)
			if source.Get().Leaf.DNSNames[0] != step.want {
				t.Errorf("after %s changed it serves %v", step.file, source.Get().Leaf.DNSNames)
			}
		}
	})
}
