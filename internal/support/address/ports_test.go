package address

import "testing"

func TestAReservedPortIsNotGivenOutAgainThoughNobodyHasBoundIt(t *testing.T) {
	port, release, err := ReservePort()
	if err != nil {
		t.Fatal(err)
	}
	defer release()
	if _, err := reserve(port); err == nil {
		t.Errorf("port %d was reserved twice", port)
	}
}
