/* Runs the cart's FMI 3.0 FMU in the FMI Library, since PyFMI has no co-simulation for that version.
 *
 * The arguments are the FMU and an empty directory. Each line of standard input has the time, the
 * force, and each sensor's value, stamp and flag. Each line of output has the results of that step.
 */
#include <fmilib.h>
#include <stdio.h>
#include <stdlib.h>

#define CHECK(condition) do { if (!(condition)) { fputs(#condition "\n", stderr); exit(1); } } while (0)

static fmi3_import_t *fmu;

static fmi3_value_reference_t find_reference(const char *name)
{
    fmi3_import_variable_t *variable = fmi3_import_get_variable_by_name(fmu, name);
    CHECK(variable);
    return fmi3_import_get_variable_vr(variable);
}

int main(int argument_count, char **arguments)
{
    const char *inputs[] = {"force", "camera_value", "camera_stamp", "camera_new", "beacon_value", "beacon_stamp", "beacon_new"};
    const char *outputs[] = {"position", "position_std", "position_bound"};
    fmi_import_context_t *context = fmi_import_allocate_context(jm_get_default_callbacks());
    double time, value;
    fmi3_boolean_t flag, has_event, terminates, returns_early;

    CHECK(argument_count == 3);
    CHECK(fmi_import_get_fmi_version(context, arguments[1], arguments[2]) == fmi_version_3_0_enu);
    CHECK(fmu = fmi3_import_parse_xml(context, arguments[2], NULL));
    CHECK(fmi3_import_create_dllfmu(fmu, fmi3_fmu_kind_cs, NULL, NULL) == jm_status_success);
    CHECK(fmi3_import_instantiate_co_simulation(fmu, "cart", NULL, false, true, false, false, NULL, 0, NULL) == jm_status_success);
    CHECK(fmi3_import_enter_initialization_mode(fmu, false, 0, 0, false, 0) == fmi3_status_ok);
    CHECK(fmi3_import_exit_initialization_mode(fmu) == fmi3_status_ok);
    while (scanf("%lf", &time) == 1) {
        fmi3_value_reference_t reference;
        for (int k = 0; k < 7; k++) {
            const bool is_flag = k > 0 && k % 3 == 0;
            CHECK(scanf("%lf", &value) == 1);
            reference = find_reference(inputs[k]);
            flag = value != 0;
            CHECK((is_flag ? fmi3_import_set_boolean(fmu, &reference, 1, &flag, 1)
                           : fmi3_import_set_float64(fmu, &reference, 1, &value, 1)) == fmi3_status_ok);
        }
        CHECK(fmi3_import_do_step(fmu, time, 0.1, true, &has_event, &terminates, &returns_early, &time) == fmi3_status_ok);
        for (int k = 0; k < 3; k++) {
            reference = find_reference(outputs[k]);
            CHECK(fmi3_import_get_float64(fmu, &reference, 1, &value, 1) == fmi3_status_ok);
            printf("%.17g ", value);
        }
        reference = find_reference("healthy");
        CHECK(fmi3_import_get_boolean(fmu, &reference, 1, &flag, 1) == fmi3_status_ok);
        printf("%d\n", flag);
    }
    CHECK(fmi3_import_terminate(fmu) == fmi3_status_ok);
    return 0;
}
