package drafts_test

import (
	"bytes"
	"io"
	"net"
	"testing"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/internal/publish/drafts"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/wire"
)

// A scriptedClient says its piece and hangs up.
type scriptedClient struct {
	net.Conn
	says, hears bytes.Buffer
}

func (c *scriptedClient) Read(p []byte) (int, error)  { return c.says.Read(p) }
func (c *scriptedClient) Write(p []byte) (int, error) { return c.hears.Write(p) }

// FuzzTranslation checks that whatever a draft client says, the server gets only
// well-formed RFC messages, and the client only whole responses.
func FuzzTranslation(f *testing.F) {
	for _, seed := range []string{
		"0007 3000 0001 0000",
		"0007 3000" + counts + "0001 0008 00003a98 0000ea60",
		"0000 3000" + counts + "8040 0011" + list + "000c 0001",
		"0008 3000" + counts + "0043 0022" + list + "000c 0001 000f" + instance,
		"0009 3000" + counts + "8042 0002 0000",
	} {
		f.Add(simnet.Hex("0000 3000"+counts+"0040 0011"+list+"000c 0001"), simnet.Hex(seed))
	}
	f.Fuzz(func(t *testing.T, first, next []byte) {
		const most = 30_000
		first, next = first[:min(len(first), most)], next[:min(len(next), most)]
		drafts.Recognise(first)
		for _, dialect := range []drafts.Dialect{drafts.Signal01, drafts.Push2017, drafts.Signal05} {
			client := new(scriptedClient)
			client.says.Write(dso.AppendFrame(dso.AppendFrame(nil, first), next))
			forServer, _ := io.ReadAll(dialect.Translate(client, func(wire.Name) bool { return true }))
			for _, msg := range frames(t, forServer) {
				if _, err := dso.Parse(msg); dso.IsDSO(msg) && err != nil {
					t.Errorf("%s: the server got %x: %v", dialect, msg, err)
				}
			}
			for _, msg := range frames(t, client.hears.Bytes()) {
				if len(msg) < 4 || msg[2]&0x80 == 0 {
					t.Errorf("%s: the client got %x, which is no response", dialect, msg)
				}
			}
		}
	})
}

func frames(t *testing.T, stream []byte) (messages [][]byte) {
	t.Helper()
	for r := bytes.NewReader(stream); r.Len() > 0; {
		msg, err := dso.ReadFrame(r)
		if err != nil {
			t.Fatalf("%x is not whole frames: %v", stream, err)
		}
		messages = append(messages, msg)
	}
	return messages
}
