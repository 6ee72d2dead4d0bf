package dnssec_test

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/publish/dnssec"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/system/certs"
	"github.com/sdproxy/sdproxy/wire"
)

func typed[T dns.RR](r wire.Record) T {
	rr, _ := r.RR()
	return rr.(T)
}

func TestSignaturesVerifyAndAreReusedWhileFresh(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		key, err := certs.KeepKey(filepath.Join(t.TempDir(), dnssec.KeyFile))
		if err != nil {
			t.Fatal(err)
		}
		signer, _ := dnssec.New(key)
		apex := wire.MustName("IoT.example")
		dnskey := typed[*dns.DNSKEY](signer.Keys(apex)[0])
		if got, want := typed[*dns.DS](signer.DS(apex)), dnskey.ToDS(dns.SHA256); !strings.EqualFold(got.Digest, want.Digest) || got.KeyTag != want.KeyTag {
			t.Errorf("DS %v, want %v", got, want)
		}
		set := simnet.Records("_ipp._tcp.iot.example. 10 PTR Z._ipp._tcp.iot.example.", `_IPP._tcp.iot.example. 10 PTR a\032\195\169._ipp._tcp.iot.example.`)
		first, _ := signer.Sign(apex, set)
		for _, age := range []time.Duration{time.Hour, 7 * 24 * time.Hour} {
			time.Sleep(age)
			slices.Reverse(set)
			signature, _ := signer.Sign(apex, set)
			a, b := typed[*dns.PTR](set[0]), typed[*dns.PTR](set[1])
			b.Hdr.Name = a.Hdr.Name
			if rrsig := typed[*dns.RRSIG](signature); rrsig.Verify(dnskey, []dns.RR{a, b}) != nil || !rrsig.ValidityPeriod(time.Now()) {
				t.Errorf("after %v it does not verify", age)
			}
			if reused := signature.Data == first.Data; reused != (age == time.Hour) {
				t.Errorf("after %v, reused: %v", age, reused)
			}
		}
	})
}

// RFC 4034 §6.2 and RFC 6840 §5.1 say whose names are signed in lower case.
func TestNamesInRDATA(t *testing.T) {
	key, err := certs.KeepKey(filepath.Join(t.TempDir(), dnssec.KeyFile))
	if err != nil {
		t.Fatal(err)
	}
	signer, _ := dnssec.New(key)
	sign := func(data string) string {
		signature, _ := signer.Sign(wire.MustName("example"), simnet.Records("host.example. 10 "+data))
		return signature.Data
	}
	for folded, forms := range map[bool][]string{
		true: {
			"NS @", "MD @", "MF @", "CNAME @", "SOA @ @ 65 65 65 65 65", "MB @", "MG @", "MR @", "PTR @", "MINFO @ @", "MX 65 @",
			"RP @ @", "AFSDB 65 @", "RT 65 @", "PX 65 @ @", `NAPTR 65 65 "S" "SIP" "" @`, "KX 65 @", "SRV 65 65 65 @", "DNAME @",
			"SIG A 13 2 65 20300101000000 20200101000000 65 @ QUJD", "NXT @ A",
			`TYPE38 \# 14 3c414141414141414141 02%6200`, // A6
		},
		false: {"NSEC @ A", "SVCB 1 @", "HTTPS 1 @", "LP 1 @", `TXT "@"`, `NAPTR 1 1 "@" "" "" .`, `TYPE38 \# 2 3c%`},
	} {
		for _, form := range forms {
			upper := strings.NewReplacer("%", "41", "@", "Ab.").Replace(form)
			lower := strings.NewReplacer("%", "61", "@", "ab.").Replace(form)
			// ECDSA is randomised, so only the same signed data gets the same signature.
			if same := sign(upper) == sign(lower); same != folded {
				t.Errorf("%s: signed in lower case: %v", upper, same)
			}
		}
	}
}
