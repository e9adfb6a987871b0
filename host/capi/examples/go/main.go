// Decides emergency calls from several goroutines, through cgo.
//
//	go run main.go [POLICY.wasm]
package main

// #cgo pkg-config: arpeggio
// #include <arpeggio.h>
// #include <stdlib.h>
import "C"

import (
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"
	"sync"
	"unsafe"
)

// Engine is safe for concurrent use.
type Engine struct{ handle *C.Arpeggio }

// Decision has the members of `arpeggio decide --json` that this example needs.
type Decision struct {
	Status    int
	DecidedBy string
	Media     []struct{ Arp struct{ PriorityLevel int } }
}

// call runs one of the C functions, and turns its status and text into Go's.
func call(function func(text **C.char) uint32) (string, error) {
	var text *C.char
	status := function(&text)
	defer C.arpeggio_free_text(text)
	if status != C.ARPEGGIO_STATUS_OK {
		return "", errors.New(C.GoString(text))
	}
	return C.GoString(text), nil
}

// New makes an engine with the built-in policy.
func New() (Engine, error) {
	var handle *C.Arpeggio
	_, err := call(func(text **C.char) uint32 { return C.arpeggio_new(nil, &handle, text) })
	return Engine{handle}, err
}

// Load swaps in the policy at path.
func (engine Engine) Load(path string) error {
	policy := C.CString(path)
	defer C.free(unsafe.Pointer(policy))
	_, err := call(func(text **C.char) uint32 { return C.arpeggio_load(engine.handle, policy, nil, text) })
	return err
}

// Service decides an AppSessionContext on the session with this SmPolicyContextData.
func (engine Engine) Service(session, service string) (decision Decision, err error) {
	n7, n5 := C.CString(session), C.CString(service)
	defer C.free(unsafe.Pointer(n7))
	defer C.free(unsafe.Pointer(n5))
	answer, err := call(func(text **C.char) uint32 {
		return C.arpeggio_decide_service(engine.handle, n7, n5, false, C.ARPEGGIO_NO_PRIORITY, text)
	})
	if err == nil {
		err = json.Unmarshal([]byte(answer), &decision)
	}
	return decision, err
}

const session = `{"supi": "imsi-001010000004711", "pei": %q, "dnn": "sos", "pduSessionId": 3,
	"pduSessionType": "IPV4", "sliceInfo": {"sst": 1}, "notificationUri": "http://127.0.0.1:7790"}`
const service = `{"ascReqData": {"servUrn": "sos", "medComponents": {"1": {"medType": "AUDIO"}}}}`

func main() {
	engine, err := New()
	if err == nil && len(os.Args) > 1 {
		err = engine.Load(os.Args[1])
	}
	if err != nil {
		log.Fatal(err)
	}
	defer C.arpeggio_free(engine.handle)

	// The test policy traps on the last three, which shows that its signals and Go's get along.
	var callers sync.WaitGroup
	for _, pei := range []string{"imei-1", "puppet panic", "puppet recurse", "puppet large-locals"} {
		callers.Add(1)
		go func(pei string) {
			defer callers.Done()
			decision, err := engine.Service(fmt.Sprintf(session, pei), service)
			if err != nil || decision.Status != 201 {
				log.Fatal(decision, err)
			}
			fmt.Printf("%s: ARP %d, by the %s\n", pei, decision.Media[0].Arp.PriorityLevel, decision.DecidedBy)
		}(pei)
	}
	callers.Wait()
}
