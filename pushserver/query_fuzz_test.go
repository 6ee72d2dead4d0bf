package pushserver

import (
	"encoding/hex"
	"testing"
)

// FuzzQuery reads a query, with its OPT record and Client Subnet, and reads back
// the response that has no answer.
func FuzzQuery(f *testing.F) {
	const start = "000500000001000000000001" + "0161017a0000010001" + "00002904d000000000"
	for _, options := range []string{"0000", "000b00080007000118000a0000", "000e0008000600021000fd00000c0000"} {
		seed, _ := hex.DecodeString(start + options)
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, msg []byte) {
		q, ok := parseQuery(msg)
		if !ok {
			return
		}
		q.subnetUsed = q.subnetOption == subnetPresent
		if q.subnetUsed && (!q.subnet.IsValid() || q.subnet != q.subnet.Masked()) {
			t.Fatalf("%x names the subnet %v", msg, q.subnet)
		}
		response := q.appendResponse(nil, outcome{rcode: q.rcode}, transport{})
		if len(response) > len(msg) {
			t.Fatalf("%x is amplified to %x", msg, response)
		}
		response[2] &^= 0x80 // QR
		echo, _ := parseQuery(response)
		isEchoed := echo.header.ID == q.header.ID && string(echo.question) == string(q.question) && echo.edns == q.edns
		if !isEchoed || q.subnetUsed && echo.subnet != q.subnet {
			t.Fatalf("%x got %x", msg, response)
		}
	})
}
